// The manual, as the tests read it.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

export const ROOT = join(import.meta.dirname, '../../..');
export const read = (path) => readFileSync(join(ROOT, path), 'utf8');

const filesIn = (dir, ending) =>
  readdirSync(join(ROOT, dir))
    .filter((name) => name.endsWith(ending))
    .map((name) => join(dir, name));

export const PAGES = [...filesIn('.', '.md'), ...filesIn('docs', '.md')];
export const EXAMPLES = filesIn('examples', '.yaml');

const withoutComment = (line) => line.replace(/(^|\s+)#.*/, '');

/** The commands of each block of shell in a page. */
export const shellBlocks = (page) =>
  [...read(page).matchAll(/^```sh\n([^]*?)^```/gm)].map(([, block]) =>
    block.split('\n').map(withoutComment).filter(Boolean),
  );

/** The commands in the comment that opens an example. */
export const commandsOf = (example) => [...read(example).matchAll(/^# {3}(.+)$/gm)].map(([, command]) => command);
