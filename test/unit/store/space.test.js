import { expect, test } from 'vitest';
import { GiB, KiB, MiB } from '../../../src/base/geometry.js';
import { TINY_GEOMETRY } from '../../sim/disk.js';
import { BLOCK, EXTENT, pattern, Rig } from './rig.js';

const LARGE_EXTENTS = { ...TINY_GEOMETRY, extentBytes: MiB, journalBytes: MiB, slotsPerFile: 4096 };
const bytesOf = (runs) => runs.reduce((sum, { length }) => sum + length, 0);

/** Writes until there is no room, and returns how far it got. */
async function fill(rig, id, step) {
  let end = 0;
  for (rig.store.setNote(id, ''); rig.store.hasRoom(id, end, step); end += step) {
    rig.write(id, end, pattern(end + 1, step));
    await rig.durable();
  }
  return end;
}

test.each([
  ['its capacity, in blocks', { capacityBytes: 512 * KiB }, BLOCK],
  ['its capacity, in extents', { capacityBytes: 512 * KiB }, EXTENT],
  ['its file system, in blocks', { diskOptions: { totalBytes: 2 * MiB } }, BLOCK],
  ['its file system, in extents', { diskOptions: { totalBytes: 2 * MiB } }, EXTENT],
])(
  'a store that fills %s keeps its data, takes overwrites, and recovers by a trim or a drop',
  async (_, options, step) => {
    const rig = await Rig.open(options);
    const end = await fill(rig, 1, step);
    expect(end).toBeGreaterThan(380 * KiB);
    expect(end).toBeLessThanOrEqual(options.capacityBytes ?? MiB);
    for (let at = 0; at < end; at += step) {
      expect(rig.store.hasRoom(1, at, step)).toBe(true);
      if (rig.store.crowded) await rig.durable();
      rig.write(1, at, pattern(at + 2, step));
    }
    await rig.durable();
    await rig.restart('powerLoss');
    expect((await rig.read(1, end - step, step)).equals(pattern(end - step + 2, step))).toBe(true);
    expect(rig.store.hasRoom(1, end, 256 * KiB)).toBe(false);

    rig.write(1, 0, 22 * EXTENT);
    await rig.idle();
    expect(rig.store.hasRoom(1, end, 256 * KiB)).toBe(true);
    rig.store.drop(1);
    await rig.idle();
    expect(rig.storedBytes()).toBe(0);
    expect(await fill(rig, 2, step)).toBeGreaterThan(380 * KiB);
    expect(rig.failure).toBeUndefined();
  },
);

test('free space falls by what was written, and not by twice that', async () => {
  const rig = await Rig.open({ geometry: LARGE_EXTENTS, diskOptions: { totalBytes: 16 * MiB } });
  const before = rig.store.usage().freeBytes;
  rig.write(1, 0, pattern(1, 4 * MiB));
  for (let i = 0; i < 2; i++) {
    await rig.idle();
    expect((before - rig.store.usage().freeBytes) / MiB).toBeCloseTo(4, 1);
  }
});

test('staged writes hold their room, and crowd the store', async () => {
  const rig = await Rig.open({ capacityBytes: 64 * KiB, geometry: { ...TINY_GEOMETRY, stagedBytes: 40 * KiB } });
  const staged = rig.stage(1, BLOCK, pattern(1, 10 * BLOCK));
  expect(rig.store.hasRoom(1, MiB, EXTENT)).toBe(false);
  rig.store.commit(1, staged, 1);
  expect(rig.store.crowded).toBe(false);
  const overwrite = rig.stage(1, BLOCK, pattern(2, 10 * BLOCK));
  expect([rig.store.crowded, rig.store.hasRoom(1, BLOCK, 10 * BLOCK)]).toEqual([true, true]);
  rig.store.discard(1, overwrite);
  expect(rig.store.crowded).toBe(false);
});

test('a staged write outlives many laps of the journal', async () => {
  const rig = await Rig.open();
  const staged = rig.stage(1, 512, pattern(7, BLOCK));
  for (let i = 0; i < 100; i++) {
    rig.write(2, 0, pattern(i, BLOCK));
    await rig.durable();
  }
  await rig.restart('powerLoss');
  rig.store.commit(1, staged, 1);
  expect(await rig.read(1, 512, BLOCK)).toEqual(pattern(7, BLOCK));
});

test('a commit becomes durable within a second with nobody waiting for it', async () => {
  const rig = await Rig.open();
  rig.write(1, 0, pattern(1, 512));
  await rig.world.run(1000);
  await rig.restart('powerLoss');
  expect(await rig.read(1, 0, 512)).toEqual(pattern(1, 512));
});

test('scattered blocks cost a block and a table each, and are listed exactly', async () => {
  const rig = await Rig.open({ geometry: LARGE_EXTENTS });
  const since = rig.write(1, 0, pattern(1, MiB));
  const offsets = Array.from({ length: 100 }, (_, i) => i * 10 * MiB + i * BLOCK);
  for (const offset of offsets) rig.write(1, offset, pattern(offset + 2, BLOCK));
  await rig.reopen();
  expect(rig.store.usage().usedBytes).toBe(MiB + BLOCK + 99 * 2 * BLOCK);
  const runs = await rig.changes(1, { offset: 0, length: GiB }, since);
  expect(runs.map(({ offset, length, kind }) => [offset, length, kind])).toEqual(
    offsets.map((at) => [at, BLOCK, 'data']),
  );
});

test('trims are listed as changes, and give their blocks back', async () => {
  const rig = await Rig.open();
  const since = rig.write(1, 0, pattern(1, 4 * EXTENT));
  await rig.reopen();
  rig.write(1, EXTENT + BLOCK, 2 * EXTENT);
  await rig.idle();
  expect(rig.storedBytes()).toBe(2 * EXTENT);
  await rig.reopen();
  const runs = await rig.changes(1, { offset: 0, length: GiB }, since);
  expect(runs).toEqual([{ offset: EXTENT + BLOCK, length: 2 * EXTENT, kind: 'zero', stamp: since + 1 }]);
});

test('a thousand empty chunks, each zeroed, take a few syncs and little space', async () => {
  let syncs = 0;
  const rig = await Rig.open({ geometry: LARGE_EXTENTS, onSync: () => syncs++ });
  for (let id = 0; id < 1024; id++) rig.write(id, 0, GiB);
  await rig.durable();
  expect(syncs).toBe(1);
  await rig.reopen();
  expect(rig.disk.usedBytes).toBeLessThan(3 * MiB);
  expect(bytesOf(await rig.changes(1023, { offset: 0, length: GiB }, 1023))).toBe(GiB);
});

test('a clone copies nothing, even of blocks still in the journal, until one side writes', async () => {
  const rig = await Rig.open();
  rig.write(1, 0, pattern(1, 4 * EXTENT));
  rig.write(1, BLOCK, pattern(2, BLOCK));
  rig.write(1, 9 * EXTENT, pattern(3, BLOCK));
  const { usedBytes } = rig.store.usage();
  for (const id of [2, 3]) rig.store.clone(1, id, '');
  await rig.reopen();
  expect([rig.store.usage().usedBytes, rig.storedBytes()]).toEqual([usedBytes, 4 * EXTENT + BLOCK]);

  rig.write(2, 0, pattern(4, BLOCK));
  await rig.reopen();
  expect(rig.storedBytes()).toBe(5 * EXTENT + BLOCK);
  for (const id of [1, 2, 3]) {
    const expected = Buffer.concat([pattern(id === 2 ? 4 : 1, BLOCK), pattern(2, BLOCK), pattern(1, BLOCK)]);
    expect((await rig.read(id, 0, 3 * BLOCK)).equals(expected)).toBe(true);
  }
  rig.store.drop(1);
  rig.store.drop(2);
  await rig.idle();
  expect([rig.store.usage().usedBytes, rig.storedBytes()]).toEqual([usedBytes, 4 * EXTENT + BLOCK]);
});

test('a burst of writes to shared extents does not wait, and later ones wait for a few copies each', async () => {
  const [extentBytes, extents] = [64 * KiB, 1000];
  const rig = await Rig.open({ geometry: { ...TINY_GEOMETRY, extentBytes, journalBytes: 64 * extentBytes } });
  const before = Buffer.concat(Array.from({ length: extents }, (_, n) => pattern(n + 1, extentBytes)));
  for (let at = 0; at < before.length; at += extentBytes) {
    rig.write(1, at, before.subarray(at, at + extentBytes));
    await rig.durable();
  }
  await rig.reopen();
  rig.store.clone(1, 2, 'snapshot');

  const after = Buffer.from(before);
  const waits = [];
  for (let at = BLOCK; at < after.length; at += extentBytes) {
    const { changes } = rig.disk;
    rig.write(1, at, after.fill(0xee, at, at + BLOCK).subarray(at, at + BLOCK));
    if (at % (4 * extentBytes) !== BLOCK) continue;
    await rig.durable();
    waits.push(rig.disk.changes - changes);
  }
  // In calls to the disk. A checkpoint has at least 32 copies to write.
  expect(Math.max(...waits)).toBeLessThan(20);
  const mean = (some) => some.reduce((sum, wait) => sum + wait) / some.length;
  // Four writes wait together. The first 200 owe three times the journal's size, and the last keep the copying's pace.
  expect(mean(waits.slice(0, 50))).toBeLessThan(2);
  expect(mean(waits.slice(-50))).toBeGreaterThan(4);
  await rig.durable();
  await rig.restart('powerLoss');
  expect((await rig.read(1, 0, after.length)).equals(after)).toBe(true);
  expect((await rig.read(2, 0, before.length)).equals(before)).toBe(true);
});

test.each([
  ['a scrub', (rig) => rig.scrub(1)],
  ['an overwrite', async (rig) => (rig.write(1, 0, pattern(2, BLOCK)), rig.settle(rig.store.setOwner('mine')))],
])('blocks trimmed while shared come back by %s once they are not', async (_, visit) => {
  const rig = await Rig.open();
  rig.write(1, 0, pattern(1, EXTENT));
  rig.store.clone(1, 2, '');
  rig.write(1, BLOCK, EXTENT);
  await rig.reopen();
  expect(rig.storedBytes()).toBe(EXTENT);
  rig.store.drop(2);
  await visit(rig);
  await rig.idle();
  expect(rig.storedBytes()).toBe(BLOCK);
});

test('the catalog is compacted in steps, and survives a power loss after any of them', async () => {
  const rig = await Rig.open();
  for (let id = 0; id < 12; id++) rig.write(id, 0, pattern(id + 1, BLOCK));
  const counts = new Set();
  for (let i = 0; i < 90; i++) {
    await rig.settle(rig.store.setOwner(`owner ${i}`));
    rig.store.setNote(i % 12, `note ${i}`.padEnd(2000));
    const catalogs = rig.disk.names().filter((name) => /^catalog-.*-a$/.test(name));
    counts.add(catalogs.length);
    expect(catalogs.reduce((sum, name) => sum + rig.disk.peek(name).length, 0)).toBeLessThan(400 * KiB);
    if (catalogs.length > 1 && i % 2 === 0) await rig.restart('powerLoss');
    if (i % 10 === 0) await rig.idle();
  }
  expect([...counts]).toEqual([1, 2]);
  await rig.reopen();
  for (let id = 0; id < 12; id++) expect((await rig.read(id, 0, BLOCK)).equals(pattern(id + 1, BLOCK))).toBe(true);
});
