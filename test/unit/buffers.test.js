import { beforeEach, expect, test } from 'vitest';
import { addressOf, borrow, dropSpares, giveBack } from '../../src/base/buffers.js';
import { MiB } from '../../src/base/geometry.js';

beforeEach(dropSpares);

const shareMemory = (a, b) => a.buffer === b.buffer;

test('a buffer that was given back is lent again, once', () => {
  const buffer = borrow(MiB);
  giveBack(buffer);
  giveBack(buffer);
  expect(shareMemory(borrow(MiB), buffer)).toBe(true);
  expect(shareMemory(borrow(MiB), buffer)).toBe(false);
});

test('neither a part of a borrowed buffer nor a foreign one is taken', () => {
  for (const buffer of [borrow(2 * MiB).subarray(MiB), borrow(MiB).subarray(), Buffer.alloc(MiB)]) {
    giveBack(buffer);
    expect(shareMemory(borrow(MiB), buffer)).toBe(false);
  }
});

test('large buffers suit direct I/O', () => {
  for (const length of [MiB / 16, MiB / 2 + 512, MiB]) expect(addressOf(borrow(length)) % 4096).toBe(0);
});

test('at most 16 MiB is kept', () => {
  const buffers = new Set(Array.from({ length: 40 }, () => borrow(MiB)));
  buffers.forEach(giveBack);
  const kept = Array.from({ length: 40 }, () => borrow(MiB)).filter((buffer) => buffers.has(buffer)).length;
  expect(kept).toBeGreaterThan(0);
  expect(kept).toBeLessThanOrEqual(16);
});
