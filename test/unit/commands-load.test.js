// CI does not run these commands, and no type checker reads them, so a broken import would otherwise go unseen.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, test } from 'vitest';

test.each(['bench', 'conformance', 'sim'])('test/%s/main.js loads', (name) => {
  const main = join(import.meta.dirname, '..', name, 'main.js');
  expect(execFileSync(process.execPath, [main, '--help'], { encoding: 'utf8' })).toMatch(/^Usage: npm run /);
});
