import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { seededRandom } from '../../sim/world.js';
import { cutPower } from '../../soak/power/undo.js';

const urlOf = (path) => new URL(path, import.meta.url).href;
const BLOCK = 4096;

/** Runs each function in a process of its own, on the product's file code, and returns the directory. */
function afterProcesses(...programs) {
  const root = mkdtempSync(join(tmpdir(), 'ashlar-power-'));
  onTestFinished(() => rmSync(root, { recursive: true }));
  const dir = join(root, 'data');
  mkdirSync(dir);
  for (const program of programs) {
    const source = `import { openDisk } from '${urlOf('../../../dist/store/file-disk.js')}';
      const blocks = (letters) => Buffer.from([...letters].map((letter) => letter.repeat(${BLOCK})).join(''));
      await (${program})(await openDisk(process.env.SOAK_DATA_DIR), blocks);`;
    const args = ['--import', urlOf('../../soak/power/record.js'), '--input-type=module', '-e', source];
    execFileSync(process.execPath, args, { env: { ...process.env, SOAK_DATA_DIR: dir } });
  }
  return dir;
}

/** Each file, as the first letter of each of its parts of `unit` bytes. */
function contents(dir, unit = BLOCK) {
  const letters = (name) => readFileSync(join(dir, name)).filter((_, at) => at % unit === 0);
  return Object.fromEntries(readdirSync(dir).map((name) => [name, letters(name).toString().replaceAll('\0', '0')]));
}

async function base(disk, blocks) {
  const file = await disk.open('f');
  await file.write([blocks('aaaa')], 0);
  await file.sync();
  await disk.syncNames();
}

async function unsynced(disk, blocks) {
  const file = await disk.open('f');
  await file.punch(4096, 4096);
  await file.truncate(3 * 4096);
  await file.write([blocks('b')], 0);
  await file.write([blocks('cccc')], 2 * 4096);
}

test.each([
  ['all that was not synced is forgotten', [unsynced], false, { f: 'aaaa' }],
  ['or all of it survives', [unsynced], true, { f: 'b0cccc' }],
  [
    "a sync covers a dead process's writes",
    [unsynced, async (disk) => (await disk.open('f')).sync()],
    false,
    { f: 'b0cccc' },
  ],
  [
    'a write with O_DSYNC saves itself alone',
    [
      async (disk, blocks) => {
        const file = await disk.open('f');
        await file.write([blocks('bbb')], 0);
        await file.writeThrough(blocks('d'), 4096);
      },
    ],
    false,
    { f: 'adaa' },
  ],
  [
    'a sync does not cover a write that it overlaps in time',
    [
      async (disk, blocks) => {
        const file = await disk.open('f');
        await Promise.all([file.write([blocks('b')], 0), file.sync()]);
      },
    ],
    false,
    { f: 'aaaa' },
  ],
  [
    'a name needs a sync of its own',
    [
      async (disk, blocks) => {
        const file = await disk.open('next');
        await file.write([blocks('n')], 0);
        await file.sync();
        await disk.syncNames();
        await disk.rename('next', 'f');
        await (await disk.open('new')).sync();
      },
    ],
    false,
    { f: 'aaaa', next: 'n' },
  ],
])('%s', (_, programs, survives, expected) => {
  const dir = afterProcesses(base, ...programs);
  cutPower(dir, () => survives);
  expect(contents(dir)).toEqual(expected);
});

test('writes are torn, sector by sector, among all their unsynced versions', () => {
  const dir = afterProcesses(base, async (disk, blocks) => {
    const file = await disk.open('f');
    for (const letters of ['bbbb', 'cccc']) await file.write([blocks(letters)], 0);
  });
  const random = seededRandom(1);
  cutPower(dir, () => random.chance(0.4));
  expect(new Set(contents(dir, 512).f)).toEqual(new Set('abc'));
});
