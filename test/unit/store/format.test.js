// format-1.json holds the files of a store in format version 1, each compressed. Users have such stores, so this test
// must pass for ever, and the fixture must never be made anew. A later version gets a fixture of its own.
import { readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { BLOCK, EXTENT, pattern, Rig } from './rig.js';

const files = JSON.parse(readFileSync(new URL('format-1.json', import.meta.url), 'utf8'));
const CLONE = 2 ** 40;

test.each([true, false])('a store of format version 1 opens with all it held (read-only: %s)', async (readOnly) => {
  const rig = new Rig({ geometry: undefined, readOnly });
  for (const [name, text] of Object.entries(files)) rig.disk.poke(name, gunzipSync(Buffer.from(text, 'base64')));
  const store = await rig.open();
  const runsOf = async (id) =>
    (await rig.changes(id, { offset: 0, length: 256 * EXTENT }, 0)).map(({ offset, length, kind, stamp, data }) => [
      ...[offset / BLOCK, length / BLOCK, kind, stamp],
      ...(data ? [data.readUInt32LE(0), data.readUInt32LE(length - 4)] : []),
    ]);

  expect([store.id, store.owner, [...store.chunkIds()]]).toEqual(['37b9fc01ffd86bc9', 'the owner', [1, CLONE]]);
  expect(store.chunk(1)).toMatchObject({
    note: 'chunk 1',
    last: { epoch: 1, sequence: 9 },
    staged: [
      { epoch: 1, sequence: 4, kind: 'data', offset: 512, length: 1024 },
      { epoch: 1, sequence: 9, kind: 'void', offset: 0, length: BLOCK },
    ],
  });
  const shared = [
    [4, 1, 'unknown', 2 ** 50],
    [512, 512, 'zero', 3],
  ];
  // From the slots, from a carried block, and from the journal.
  expect(await runsOf(CLONE)).toEqual([[0, 1, 'data', 1, 1, 1], [1, 1, 'zero', 2], [2, 2, 'data', 1, 1, 1], ...shared]);
  expect(await runsOf(1)).toEqual([
    [0, 1, 'data', 1, 1, 1],
    [1, 1, 'data', 7, 7, 7],
    [2, 2, 'data', 1, 1, 1],
    shared[0],
    [8, 1, 'data', 6, 6, 5],
    [9, 3, 'data', 5, 5, 5],
    [12, 4, 'data', 8, 8, 8],
    shared[1],
  ]);
  store.commit(1, 4, 10);
  expect((await rig.read(1, 512, 1024)).equals(pattern(4, 1024))).toBe(true);
});
