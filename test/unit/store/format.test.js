// Each format-N*.json holds the files of a store in that format version, compressed. Users have such stores, so these
// tests must pass for ever, and a fixture must never be made anew. A later version gets a fixture of its own.
import { readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { MiB } from '../../../src/base/geometry.js';
import { FORMAT_VERSION } from '../../../src/store/geometry.js';
import { BLOCK, EXTENT, pattern, Rig } from './rig.js';

const CLONE = 2 ** 40;

function rigWith(fixture, options) {
  const rig = new Rig({ geometry: undefined, ...options });
  const files = JSON.parse(readFileSync(new URL(`${fixture}.json`, import.meta.url), 'utf8'));
  for (const [name, text] of Object.entries(files)) rig.disk.poke(name, gunzipSync(Buffer.from(text, 'base64')));
  return rig;
}

const versionOf = ({ disk }) => disk.peek('superblock-a').readUInt32LE(12);

const runsOf = async (rig, id, length = 256 * EXTENT) =>
  (await rig.changes(id, { offset: 0, length }, 0)).map(({ offset, length, kind, stamp, data }) => [
    ...[offset / BLOCK, length / BLOCK, kind, stamp],
    ...(data ? [data.readUInt32LE(0), data.readUInt32LE(length - 4)] : []),
  ]);

describe('a store of format version 1', () => {
  const shared = [
    [4, 1, 'unknown', 2 ** 50],
    [512, 512, 'zero', 3],
  ];
  const inClone = [[0, 1, 'data', 1, 1, 1], [1, 1, 'zero', 2], [2, 2, 'data', 1, 1, 1], ...shared];

  async function expectWhole(rig) {
    const { store } = rig;
    expect([store.id, store.owner, [...store.chunkIds()]]).toEqual(['37b9fc01ffd86bc9', 'the owner', [1, CLONE]]);
    expect(store.chunk(1)).toMatchObject({
      note: 'chunk 1',
      allocatedBytes: 13 * BLOCK,
      last: { epoch: 1, sequence: 9 },
      staged: [
        { epoch: 1, sequence: 4, kind: 'data', offset: 512, length: 1024 },
        { epoch: 1, sequence: 9, kind: 'void', offset: 0, length: BLOCK },
      ],
    });
    // From the slots, from a carried block, and from the journal.
    expect(await runsOf(rig, CLONE)).toEqual(inClone);
    expect(await runsOf(rig, 1)).toEqual([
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
  }

  test.each([true, false])('opens with all it held (read-only: %s)', async (readOnly) => {
    const rig = rigWith('format-1', { readOnly });
    await rig.open();
    await expectWhole(rig);
    expect(versionOf(rig)).toBe(readOnly ? 1 : FORMAT_VERSION);
  });

  test.each(['crash', 'powerLoss'])('loses nothing to a %s at any point of its upgrade', async (how) => {
    const versions = new Set();
    for (let events = 0, opened = false; !opened; events++) {
      const rig = rigWith('format-1', { seed: events });
      void rig.start().then(() => (opened = true));
      await rig.world.runUntil(() => opened || rig.world.events >= events, 1000);
      rig.stop(how);
      versions.add(versionOf(rig));
      await rig.open();
      await rig.restart('powerLoss');
      await expectWhole(rig);
    }
    expect([...versions]).toEqual([1, FORMAT_VERSION]);
  });

  // Chunk 2 shares an extent with chunk 1, and the other with chunk 3.
  test.each([1, 2, 3, 4])('learns what its clones share, so that dropping chunk %i harms no other', async (dropped) => {
    const rig = rigWith('format-1-clones');
    await rig.open();
    await rig.reopen();
    rig.store.drop(dropped);
    await rig.settle(rig.store.setOwner('checkpointed'));
    rig.write(5, 0, pattern(5, 2 * EXTENT));
    await rig.reopen();
    const tags = new Map([
      [1, [1, 1]],
      [2, [2, 1]],
      [3, [2, 3]],
      [4, [4, 4]],
      [5, [5, 5]],
    ]);
    tags.delete(dropped);
    for (const [id, its] of tags) {
      const expected = Buffer.concat(its.map((tag) => pattern(tag, EXTENT)));
      expect((await rig.read(id, 0, 2 * EXTENT))?.equals(expected), `chunk ${id}`).toBe(true);
    }
  });
});

async function expectVersion2Whole(rig) {
  const { store } = rig;
  expect([store.id, store.owner, [...store.chunkIds()]]).toEqual(['ba982fa1a5c3cc32', 'the owner', [1, CLONE]]);
  expect(store.chunk(CLONE)).toMatchObject({ note: 'clone', allocatedBytes: 50 * BLOCK });
  // An extent has 8 blocks. Extent n holds those that the bits of n say, which takes a page of two blocks.
  for (const id of [1, CLONE]) {
    for (let block = 0; block < 21 * 8; block++) {
      const n = block >> 3;
      const expected = pattern(n & (1 << (block & 7)) && n, BLOCK);
      expect((await rig.read(id, block * BLOCK, BLOCK)).equals(expected), `block ${block}`).toBe(true);
    }
  }
  const later = async (id) => (await runsOf(rig, id, 12 * MiB)).filter(([block]) => block >= 1024);
  const holes = [1024, 1024, 'zero', 21];
  expect(await later(CLONE)).toEqual([holes, [2048, 8, 'data', 22, 22, 22]]);
  // From an entry that came after its page, from a carried block, and from the journal.
  expect(await later(1)).toEqual([
    holes,
    [2048, 1, 'data', 22, 22, 22],
    [2049, 1, 'data', 23, 23, 23],
    [2050, 1, 'data', 24, 24, 22],
    [2051, 1, 'data', 26, 26, 26],
    [2052, 4, 'data', 22, 22, 22],
  ]);
  store.commit(1, 25, 27);
  expect((await rig.read(1, 0, 1024)).equals(pattern(25, 1024))).toBe(true);
}

test.each([true, false])('a store of format version 2 opens with all it held (read-only: %s)', async (readOnly) => {
  const rig = rigWith('format-2', { readOnly });
  await rig.open();
  await expectVersion2Whole(rig);
  await rig.close();
  expect(versionOf(rig)).toBe(readOnly ? 2 : FORMAT_VERSION);
});

test.each(['crash', 'powerLoss'])(
  'a store of format version 2 loses nothing to a %s as it is upgraded',
  async (how) => {
    const versions = new Set();
    for (let events = 0, done = false; !done; events++) {
      const rig = rigWith('format-2', { seed: events });
      void rig
        .start()
        .then((store) => store.setOwner('the owner'))
        .then(() => (done = true));
      await rig.world.runUntil(() => done || rig.world.events >= events, 1000);
      rig.stop(how);
      versions.add(versionOf(rig));
      await rig.open();
      await expectVersion2Whole(rig);
    }
    expect([...versions]).toEqual([2, FORMAT_VERSION]);
  },
);

// Chunk 1 has entries in two deferrals and a write in the journal. The other has the slot of a chunk whose entry is void.
test.each([true, false])('a store of format version 3 opens with all it held (read-only: %s)', async (readOnly) => {
  const rig = rigWith('format-3', { readOnly });
  const store = await rig.open();
  expect([store.id, store.owner, [...store.chunkIds()]]).toEqual(['aa27cec4b713463f', 'the owner', [1, CLONE]]);
  const run = (first, count, tag) => [first, count, 'data', tag, tag, tag];
  for (let turn = 0; turn < (readOnly ? 1 : 10); turn++) {
    expect(await runsOf(rig, CLONE)).toEqual([run(0, 4, 13)]);
    expect(await runsOf(rig, 1)).toEqual([
      ...[run(0, 1, 11), run(1, 3, 1)],
      ...[run(4, 1, 7), [5, 1, 'unknown', 12], run(6, 2, 2)],
      ...[run(8, 1, 8), run(9, 3, 3)],
      ...[run(12, 1, 14), run(13, 3, 4)],
    ]);
    if (!readOnly) await rig.reopen();
  }
});
