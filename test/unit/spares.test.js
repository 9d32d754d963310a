import { expect, test } from 'vitest';
import { Spares } from '../../src/attach/spares.js';
import { KiB, MiB } from '../../src/base/geometry.js';

const LARGEST = MiB + 4 * KiB;

/** The memory of `count` buffers that were out at the same time, and have been given back. */
function use(spares, count, bytes) {
  const buffers = Array.from({ length: count }, () => spares.take(bytes));
  for (const buffer of buffers) spares.give(buffer.subarray(16));
  return new Set(buffers.map(({ buffer }) => buffer));
}

test.each([1, 8, 15, 16, 31])('after %i large buffers, a load of another size soon stops allocating', (count) => {
  const spares = new Spares(LARGEST, 16 * MiB);
  use(spares, count, LARGEST);
  const rounds = Array.from({ length: 3 }, () => use(spares, 16, 512 * KiB + 16));
  expect(rounds[2].size).toBe(16);
  expect([...rounds[2]].filter((memory) => !rounds[1].has(memory)).length).toBe(0);
});

test('no more is kept than the limit', () => {
  const spares = new Spares(LARGEST, 4 * LARGEST);
  const first = use(spares, 40, LARGEST);
  const kept = [...use(spares, 40, LARGEST)].filter((memory) => first.has(memory)).length;
  expect(kept).toBeGreaterThan(0);
  expect(kept).toBeLessThanOrEqual(4);
});
