import koffi from 'koffi';
import { expect, test } from 'vitest';
import { addressOf, borrow, giveBack } from '../../../src/base/buffers.js';
import { MiB } from '../../../src/base/geometry.js';
import { AHEAD_BYTES, RecordMemory } from '../../../src/store/record-memory.js';
import { TINY_GEOMETRY } from '../../sim/disk.js';
import { BLOCK, pattern, Rig } from './rig.js';

const BODY = Buffer.alloc(MiB);

test('slabs that were let go in a pause are used again, if they have not been collected', () => {
  const memory = new RecordMemory();
  const burst = () => {
    const slabs = new Set(Array.from({ length: 20 }, () => memory.copyOf(BODY).buffer));
    memory.reuse(memory.cut(), []);
    return slabs;
  };
  burst();
  const before = burst();
  for (let ticks = 0; ticks < 2; ticks++) memory.shrink();
  expect(memory.hasSpare).toBe(false);
  expect([...burst()].filter((slab) => !before.has(slab)).length).toBe(0);
});

/** With five spare slabs. */
function afterBurst() {
  const memory = new RecordMemory();
  for (let n = 0; n < 25; n++) memory.copyOf(BODY);
  memory.reuse(memory.cut(), []);
  memory.shrink();
  return memory;
}

test.each([
  ['kept', 500, true],
  ['let go', 20, false],
])('spare slabs are %s under %i small writes between ticks', (_, writes, isKept) => {
  const memory = afterBurst();
  for (let ticks = 0; ticks < 4; ticks++) {
    for (let n = 0; n < writes; n++) memory.take(BLOCK);
    memory.shrink();
    expect(memory.hasSpare).toBe(isKept);
  }
});

test('the pages that large transfers have left go when it grows, and not before', () => {
  const memory = afterBurst();
  const transfers = [borrow(MiB), borrow(MiB)].map((buffer) => buffer.fill(1));
  transfers.forEach(giveBack);
  const leftAfter = (mebibytes) => {
    for (let n = 0; n < mebibytes; n++) memory.copyOf(BODY);
    return transfers.map((buffer) => buffer[0]);
  };
  expect(leftAfter(20)).toEqual([1, 1]);
  expect(leftAfter(20)).toEqual([0, 0]);
});

test('after a pause, small writes find their pages there, and those before them unchanged', () => {
  const libc = koffi.load(null);
  const mincore = libc.func('int mincore(uintptr_t, size_t, void *)');
  const page = libc.func('int getpagesize()')();
  function isResident(address) {
    const answer = Buffer.alloc(1);
    expect(mincore(address - (address % page), 1, answer)).toBe(0);
    return (answer[0] & 1) === 1;
  }
  const memory = afterBurst();
  memory.shrink();
  expect(memory.hasSpare).toBe(false);
  const blocks = Array.from({ length: (3 * AHEAD_BYTES) / BLOCK }, (_, n) => {
    const block = memory.take(BLOCK);
    expect(isResident(addressOf(block) + BLOCK - 1)).toBe(true);
    return block.fill(n + 1);
  });
  blocks.forEach((block, n) => expect(block.equals(Buffer.alloc(BLOCK, n + 1))).toBe(true));
});

test.each([1, 2, 3, 4])('a write that stays staged through %i checkpoints keeps its data', async (count) => {
  for (const isCompacted of [false, true]) {
    const rig = await Rig.open({ geometry: { ...TINY_GEOMETRY, journalBytes: MiB } });
    const checkpoint = async (n) => {
      if (isCompacted) rig.store.upkeep.options.catalog.rewrite();
      rig.write(2, 0, pattern(10 + n, BLOCK));
      await rig.settle(rig.store.setOwner(`owner ${n}`));
    };
    const data = pattern(1, 2 * BLOCK);
    const sequence = rig.stage(1, BLOCK, data);
    for (let n = 0; n < count; n++) await checkpoint(n);
    expect(rig.store.memory.bytes < data.length).toBe(count > 1 && !isCompacted);
    rig.store.commit(1, sequence, 1);
    for (const step of [() => checkpoint(5), () => checkpoint(6), () => rig.restart()]) {
      expect((await rig.read(1, BLOCK, data.length))?.equals(data)).toBe(true);
      await step();
    }
    expect((await rig.read(1, BLOCK, data.length))?.equals(data)).toBe(true);
  }
});

test('writes that are in flight at each checkpoint count toward the memory that a store may take', async () => {
  const [journalBytes, length, depth] = [MiB, 3 * BLOCK, 16];
  const rig = await Rig.open({ geometry: { ...TINY_GEOMETRY, journalBytes, stagedBytes: MiB } });
  const staged = [];
  let most = 0;
  for (let n = 0; n < 1000; n++) {
    staged.push(rig.stage(1, (n % 200) * 4 * BLOCK, pattern(n + 1, length)));
    await rig.durable();
    if (staged.length === depth) rig.store.commit(1, staged.shift(), n);
    most = Math.max(most, rig.store.memory.bytes);
  }
  expect(most).toBeGreaterThan(journalBytes / 2);
  expect(most).toBeLessThan(journalBytes + 2 * length);
});
