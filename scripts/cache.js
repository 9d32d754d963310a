import { createHash } from 'node:crypto';
import { mkdirSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';

export const sha256 = (data) => createHash('sha256').update(data).digest('hex');

/** Where to keep something slow to build, outside the checkout. A changed `recipe` gives another path. */
export function cachePath(name, recipe) {
  const cache = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'ashlar');
  mkdirSync(cache, { recursive: true });
  return join(cache, `${name}-${sha256(recipe).slice(0, 12)}`);
}
