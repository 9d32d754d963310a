// What a store's background work costs the disk, in simulated time.
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../../src/base/geometry.js';
import { TINY_GEOMETRY } from '../../sim/disk.js';
import { BLOCK, EXTENT, pattern, Rig } from './rig.js';

/** A rig that lists the calls on its files, as "file call" with the number of pieces. The call that `hangs` never ends. */
async function watched(geometry, hangs) {
  const rig = new Rig({ geometry: { ...TINY_GEOMETRY, slotsPerFile: 4096, ...geometry } });
  const calls = [];
  const open = rig.disk.open.bind(rig.disk);
  rig.disk.open = async (name) =>
    Object.fromEntries(
      Object.entries(await open(name)).map(([call, real]) => [
        call,
        (...args) => {
          calls.push({ what: `${name} ${call}`, pieces: call === 'scatter' ? args[0].length : 1 });
          return `${name} ${call}` === hangs ? new Promise(() => {}) : real(...args);
        },
      ]),
    );
  await rig.open();
  const take = (what) => calls.splice(0).reduce((sum, call) => sum + (call.what === what ? call.pieces : 0), 0);
  return { rig, take };
}

async function writeScattered(rig, first, count) {
  for (let n = first; n < first + count; n++) rig.write(1, 2 * n * BLOCK, pattern(n + 1, BLOCK));
  await rig.durable();
}

test('a checkpoint keeps pace with the writes, instead of taking the disk for itself', async () => {
  const { rig, take } = await watched({ extentBytes: 64 * KiB, journalBytes: 16 * MiB });
  rig.disk.latency = () => 0.01;
  const written = [];
  for (let n = 0; n < 8000; n += 32) {
    await writeScattered(rig, n, 32);
    await rig.world.run(1);
    written.push(take('data-0 scatter'));
  }
  expect(written.reduce((sum, count) => sum + count)).toBeGreaterThan(5000);
  // Each group of 32 is followed by about as many, not by a burst.
  expect(Math.max(...written)).toBeLessThanOrEqual(96);
});

test('a checkpoint ends by itself when the writes do, and at once for whoever waits for it', async () => {
  const { rig, take } = await watched({ extentBytes: 64 * KiB, journalBytes: 16 * MiB });
  rig.disk.latency = () => 0.01;
  for (let n = 0; n < 2048; n += 32) await writeScattered(rig, n, 32);
  expect(take('superblock-a writeThrough')).toBeLessThanOrEqual(3);
  await rig.idle();
  expect(take('superblock-a writeThrough')).toBe(1);

  for (let n = 0; n < 2048; n += 32) await writeScattered(rig, n, 32);
  let closed = false;
  void rig.store.close().then(() => (closed = true));
  await rig.world.run(15);
  expect(closed).toBe(true);
});

test.each([
  ['memory', { group: 16, stride: EXTENT }, [0.1, 0.3]],
  // A group of one block takes two of the journal.
  ['the journal', { group: 1, stride: BLOCK }, [0.04, 0.1]],
])('a store that stopped with %s full takes writes before a checkpoint has ended', async (_, writes, [least, most]) => {
  const { rig } = await watched({ journalBytes: 4 * MiB }, 'data-0 scatter');
  const { group, stride } = writes;
  let written = 0;
  /** How many more blocks become durable. */
  const taken = async () => {
    for (let count = 0; ; count += group) {
      for (let n = 0; n < group; n++) rig.write(1, written * stride, pattern(++written, BLOCK));
      let isDurable = false;
      rig.store.whenDurable(() => (isDurable = true));
      await rig.world.run(100);
      if (!isDurable) return count;
    }
  };
  const before = await taken();
  await rig.restart('crash');
  expect((await taken()) / before).toSatisfy((share) => share > least && share < most);
});

test('steady overwrites of whole extents use freed slots again, which go back once they stop', async () => {
  const { rig, take } = await watched({ journalBytes: 128 * KiB });
  const overwrite = async (count) => {
    for (let n = 0; n < count; n++) {
      rig.write(1, (n % 8) * EXTENT, pattern(n + 1, EXTENT));
      await rig.world.run(n % 64 < 58 ? 5 : 100);
    }
  };
  await overwrite(256);
  take();
  await overwrite(512);
  expect(take('data-0 punch')).toBe(0);
  await rig.idle();
  expect(rig.storedBytes()).toBe(8 * EXTENT);
});

test.each([
  ['the disk', 0, 'read'],
  ['the page cache', 1, 'readAtOnce'],
])('a full cache of tables from %s resists a pass, and takes one in steady use', async (_, cachedShare, call) => {
  const { rig, take } = await watched({ cachedTables: 16 });
  rig.disk.cachedShare = cachedShare;
  for (let n = 0; n < 200; n++) rig.write(1, n * EXTENT, pattern(n + 1, EXTENT));
  await rig.reopen();
  const misses = async (extents) => {
    take();
    for (const n of extents) expect(await rig.read(1, n * EXTENT, BLOCK)).toEqual(pattern(n + 1, BLOCK));
    return take(`tables-0 ${call}`);
  };
  const range = (first, count) => Array.from({ length: count }, (_, n) => first + n);
  expect(await misses(range(0, 100))).toBe(100);
  expect(await misses(range(8, 6))).toBe(0);
  expect(await misses(Array(100).fill(150))).toBeLessThanOrEqual(32);
});
