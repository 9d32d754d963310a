import { expect, test } from 'vitest';
import { MiB } from '../../../src/base/geometry.js';
import { RecordMemory } from '../../../src/store/record-memory.js';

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
