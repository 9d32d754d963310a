// A store serves before it has read its maps.
import { describe, expect, test } from 'vitest';
import { KiB, MiB } from '../../../src/base/geometry.js';
import { TINY_GEOMETRY } from '../../sim/disk.js';
import { BLOCK, EXTENT, pattern, Rig } from './rig.js';

/** What one page of a map covers. */
const PAGE = 128 * EXTENT;
const COPIES = ['pages-a', 'pages-b'];
const tagOf = (id, page) => 1 + 100 * id + page;

/** Each chunk has an extent at the start of each of its pages. The store is closed. */
async function stored({ chunks = 3, pages = 4, ...options } = {}) {
  const rig = await Rig.open(options);
  for (let id = 0; id < chunks; id++) {
    for (let page = 0; page < pages; page++) rig.write(id, page * PAGE, pattern(tagOf(id, page), EXTENT));
    await rig.settle(rig.store.setOwner('mine'));
  }
  Object.assign(rig, { id: rig.store.id, usedBytes: rig.store.usage().usedBytes });
  await rig.close();
  return rig;
}

async function expectWhole(rig, ids = [0, 1, 2], source) {
  for (const id of ids) {
    for (let page = 0; page < 4; page++) {
      const data = await rig.read(id, page * PAGE, EXTENT);
      expect(data?.equals(pattern(tagOf(source ?? id, page), EXTENT)), `chunk ${id}, page ${page}`).toBe(true);
    }
  }
}

const pagesInMemory = ({ store }) =>
  [...store.chunkIds()].flatMap((id) => store.chunk(id).pages).filter((page) => page.view);

describe('before its maps are read, a store', () => {
  test('knows what it holds, and reads only the pages that are used or replayed', async () => {
    const rig = await stored({ chunks: 20 });
    await rig.open();
    expect([rig.store.usage().usedBytes, rig.store.chunk(7).allocatedBytes]).toEqual([rig.usedBytes, 4 * EXTENT]);
    expect(pagesInMemory(rig)).toHaveLength(0);
    rig.write(7, PAGE, pattern(5, BLOCK));
    await rig.durable();
    await rig.restart('powerLoss');
    expect((await rig.read(9, 0, BLOCK)).equals(pattern(tagOf(9, 0), BLOCK))).toBe(true);
    expect([pagesInMemory(rig).length, rig.store.usage().usedBytes]).toEqual([2, rig.usedBytes]);
    await rig.idle();
    expect([pagesInMemory(rig).length, rig.store.usage().usedBytes]).toEqual([80, rig.usedBytes]);
  });

  test('loads only the families that are used, replayed or have staged writes', async () => {
    const rig = await stored({ chunks: 20 });
    const loaded = () => rig.store.parts.state.chunks.loaded().map(({ id }) => id);
    await rig.open();
    rig.store.clone(3, 30, 'a clone');
    rig.store.clone(30, 31, 'its clone');
    rig.store.drop(3);
    const sequence = rig.stage(5, 0, pattern(5, BLOCK));
    await rig.reopen();
    expect([[...rig.store.chunkIds()].length, loaded()]).toEqual([21, [5]]);
    rig.store.setNote(8, 'changed');
    await rig.durable();
    await rig.restart('powerLoss');
    expect([rig.store.chunk(31).note, loaded().toSorted((a, b) => a - b)]).toEqual(['its clone', [5, 8, 30, 31]]);
    expect(rig.store.chunk(5).staged).toMatchObject([{ sequence }]);
    await rig.idle();
    expect(loaded()).toHaveLength(21);
    await expectWhole(rig, [30, 31], 3);
  });

  test('takes no slot that an unread page names, even if no file reaches it', async () => {
    const rig = await stored();
    await rig.open();
    rig.store.setNote(5, '');
    rig.store.install(5, { offset: 0, length: BLOCK, kind: 'unknown', stamp: 1 });
    await rig.reopen();
    rig.write(6, 0, pattern(6, EXTENT));
    await rig.reopen();
    rig.store.drop(5);
    await rig.settle(rig.store.setOwner('checkpointed'));
    rig.write(7, 0, pattern(7, EXTENT));
    await rig.reopen();
    expect((await rig.read(6, 0, EXTENT))?.equals(pattern(6, EXTENT))).toBe(true);
    await expectWhole(rig);
  });

  test.each([
    ['overwritten', (rig) => rig.write(0, 0, pattern(9, BLOCK))],
    ['replaced', (rig) => rig.write(0, PAGE, pattern(9, EXTENT))],
    ['trimmed', (rig) => rig.write(0, 0, 4 * PAGE)],
    ['dropped', (rig) => rig.store.drop(0)],
  ])('keeps what clones share with a chunk that is %s', async (_, change) => {
    const rig = await stored();
    await rig.open();
    rig.store.clone(0, 10, '');
    await rig.reopen();
    rig.store.clone(10, 11, '');
    expect(pagesInMemory(rig)).toHaveLength(0);
    change(rig);
    await rig.settle(rig.store.setOwner('checkpointed'));
    for (const step of [() => rig.idle(), () => rig.reopen()]) {
      await step();
      await expectWhole(rig, [10, 11], 0);
    }
  });

  test('frees each slot once', async () => {
    const rig = await stored();
    await rig.open();
    rig.store.drop(0);
    await rig.settle(rig.store.setOwner('checkpointed'));
    await rig.idle();
    for (const id of [0, 3, 4]) {
      for (let page = 0; page < 4; page++) rig.write(id, page * PAGE, pattern(tagOf(id, page), EXTENT));
    }
    await rig.reopen();
    await expectWhole(rig, [0, 1, 2, 3, 4]);
  });
});

test('clones share the pages that they have not changed, in memory and on the disk', async () => {
  const rig = await stored({ chunks: 1 });
  const { length } = rig.disk.peek('pages-a');
  await rig.open();
  await rig.idle();
  for (let id = 1; id <= 50; id++) rig.store.clone(0, id, '');
  for (const step of [() => rig.idle(), () => rig.reopen().then(() => rig.idle())]) {
    await step();
    expect([new Set(pagesInMemory(rig)).size, rig.disk.peek('pages-a').length]).toEqual([4, length]);
  }
  await expectWhole(rig, [50], 0);
});

test('the page file does not grow as snapshots come and go, nor the catalog with the writes', async () => {
  const rig = await stored({ chunks: 1, geometry: { ...TINY_GEOMETRY, catalogSlackBytes: 128 * KiB }, pages: 16 });
  await rig.open();
  await rig.idle();
  for (let round = 0; round < 60; round++) {
    for (let page = 0; page < 16; page++) rig.write(0, page * PAGE + EXTENT, pattern(round + 1, BLOCK));
    rig.store.clone(0, 1, '');
    await rig.settle(rig.store.setOwner(`round ${round}`));
  }
  const bytes = (kind) => rig.disk.names().reduce((sum, it) => sum + (kind.test(it) ? rig.disk.peek(it).length : 0), 0);
  expect(bytes(/^pages-a/)).toBeLessThan(MiB * 0.75);
  expect(bytes(/^catalog-.*-a/)).toBeLessThan(MiB / 4);
  await rig.reopen();
  await expectWhole(rig, [0, 1], 0);
  expect((await rig.read(1, 15 * PAGE + EXTENT, BLOCK)).equals(pattern(60, BLOCK))).toBe(true);
});

test('a page whose extents all differ takes two blocks, and comes back whole', async () => {
  const rig = await Rig.open({ geometry: { ...TINY_GEOMETRY, extentBytes: MiB, journalBytes: 4 * MiB } });
  const offsets = Array.from({ length: 128 }, (_, n) => n * (MiB + BLOCK));
  for (const offset of offsets) rig.write(1, offset, pattern(offset + 1, BLOCK));
  await rig.reopen();
  expect(rig.disk.peek('pages-a')).toHaveLength(2 * BLOCK);
  for (const step of [() => {}, () => rig.reopen().then(() => rig.idle())]) {
    await step();
    const ranges = await rig.settle(rig.store.allocated(1, { offset: 0, length: 256 * MiB }));
    expect(ranges).toEqual(offsets.map((offset) => ({ offset, length: BLOCK })));
  }
});

describe('a damaged page', () => {
  const damageAll = (rig) => COPIES.forEach((name) => rig.disk.damage(name, 30));

  test.each([
    ['deleted', (disk, name) => disk.poke(name)],
    ['damaged', (disk, name) => disk.damage(name, 30)],
  ])('is mended if its file is %s in one copy, whether or not the page is used first', async (_, damage) => {
    const rig = await stored();
    for (const [n, name] of [...COPIES, ...COPIES, ...COPIES].entries()) {
      damage(rig.disk, name);
      await rig.open();
      if (n === 2 || n === 3) await expectWhole(rig);
      await rig.idle();
      expect([rig.failure, rig.store.id]).toEqual([undefined, rig.id]);
      rig.stop();
    }
  });

  test.each([
    ['a read', (rig) => void rig.store.read(0, 0, BLOCK).then(() => (rig.answered = true))],
    ['a write', (rig) => (rig.write(0, 0, pattern(9, BLOCK)), rig.store.whenDurable(() => (rig.answered = true)))],
    ['the background', () => {}],
  ])('in both copies, found by %s, stops the store, which then takes a new id', async (_, use) => {
    const rig = await stored();
    damageAll(rig);
    await rig.open();
    use(rig);
    await rig.idle();
    expect([rig.answered, rig.failure?.message]).toEqual([undefined, expect.stringMatching(/cannot read a page/)]);
    const { id } = await rig.open({ after: rig.failure });
    expect(id).not.toBe(rig.id);
    expect(rig.store.chunk(0).allocatedBytes).toBe(3 * EXTENT);
    await rig.reopen();
    await rig.idle();
    expect([rig.failure, rig.store.id]).toEqual([undefined, id]);
    await expectWhole(rig, [1, 2]);
  });

  test.each([
    ['a write', (rig) => rig.write(0, 0, pattern(9, BLOCK))],
    ['a drop', (rig) => rig.store.drop(0)],
  ])('in both copies, needed to replay %s, gives a new id on opening', async (_, change) => {
    const rig = await stored();
    await rig.open();
    change(rig);
    await rig.durable();
    rig.stop();
    damageAll(rig);
    expect((await rig.open()).id).not.toBe(rig.id);
    await expectWhole(rig, [1, 2]);
  });

  test('leaves a store that reads its maps on opening, until the salvage is gone', async () => {
    const rig = await stored();
    damageAll(rig);
    await rig.open();
    await rig.idle();
    await rig.open({ after: rig.failure });
    rig.write(3, 0, pattern(3, EXTENT));
    await rig.reopen();
    expect(pagesInMemory(rig)).toHaveLength(13);
    for (const id of [0, 1, 2]) rig.store.drop(id);
    await rig.reopen();
    expect(pagesInMemory(rig)).toHaveLength(0);
  });

  test('is not assumed of a disk that refuses for a while', async () => {
    const rig = await stored();
    await rig.open();
    rig.disk.faults.transient = 1;
    rig.store.hasRoom(0, 0, BLOCK);
    await rig.idle();
    await expect(rig.open({ after: rig.failure })).rejects.toThrow(/cannot read/);
    rig.disk.faults.transient = 0;
    expect((await rig.open()).id).toBe(rig.id);
    await expectWhole(rig);
  });
});
