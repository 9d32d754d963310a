import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { reference, REFERENCE } from '../../../scripts/reference/page.js';
import { commandFor, userCommands } from '../cli/commands.js';
import { commandsOf, EXAMPLES, PAGES, read, ROOT, shellBlocks } from './pages.js';

const prose = (page) => read(page).replace(/^```[^]*?^```/gm, '');
const all = (text, pattern) => [...text.matchAll(pattern)].map(([, found]) => found);

/** As GitHub makes them. */
function anchorsOf(page) {
  const slugs = all(prose(page), /^#+ (.*)$/gm).map((title) =>
    title
      .toLowerCase()
      .replace(/[^\p{L}\d _-]/gu, '')
      .replaceAll(' ', '-'),
  );
  return slugs.map((slug, index) => {
    const earlier = slugs.slice(0, index).filter((other) => other === slug).length;
    return earlier ? `${slug}-${earlier}` : slug;
  });
}

const linksOf = (page) =>
  all(prose(page), /\]\(([^)\s]+)\)/g)
    .filter((link) => !/^[a-z]+:/.test(link))
    .map((link) => link.split('#'))
    .map(([path, anchor]) => ({ target: path ? join(dirname(page), path) : page, anchor }));

test('docs/reference.md is what `npm run reference` generates', async () => {
  expect(readFileSync(REFERENCE, 'utf8')).toBe(await reference());
});

test.each(PAGES)('every link, anchor, path and npm script in %s exists', (page) => {
  const resolves = ({ target, anchor }) =>
    existsSync(join(ROOT, target)) && (!anchor || anchorsOf(target).includes(anchor));
  expect(linksOf(page).filter((link) => !resolves(link))).toEqual([]);
  const paths = all(prose(page), /`((?:src|test|scripts|charts|docs|examples|proto|monitoring)\/[\w./-]*)`/g);
  expect(paths.filter((path) => !existsSync(join(ROOT, path)))).toEqual([]);
  const { scripts } = JSON.parse(read('package.json'));
  expect(all(read(page), /npm run ([\w:]+)/g).filter((name) => !scripts[name])).toEqual([]);
});

test('the README leads to every page and every example', () => {
  const reached = linksOf('README.md').map(({ target }) => target);
  const named = (path) =>
    path === 'README.md' || reached.includes(path) || shellBlocks('README.md').join().includes(path);
  expect([...PAGES, ...EXAMPLES].filter((path) => !named(path))).toEqual([]);
});

test('`ashlar` accepts each command that the manual shows', async () => {
  const lines = [...PAGES.flatMap(shellBlocks).flat(), ...EXAMPLES.flatMap(commandsOf)];
  // Words in brackets or capitals stand for the reader's own.
  const typed = lines.filter(
    (line) => /(^|kubectl |npx |sudo |\| |-- )ashlar [a-z]/.test(line) && !/\[|A,B/.test(line),
  );
  expect(typed.length).toBeGreaterThan(10);
  for (const line of typed) await expect(commandFor(line), line).resolves.toBeDefined();
});

test('docs/cli.md has every command', () => {
  expect(userCommands().filter((path) => !new RegExp(`\`(ashlar )?${path}[ \`]`).test(read('docs/cli.md')))).toEqual(
    [],
  );
});
