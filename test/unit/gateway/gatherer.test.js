import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Gatherer } from '../../../src/gateway/gatherer.js';

const TRANSFER = 64;

function rig() {
  const [sent, outcomes, timers] = [[], [], new Set()];
  const clock = {
    after(ms, action) {
      const timer = { ms, action };
      timers.add(timer);
      return () => timers.delete(timer);
    },
  };
  const gatherer = new Gatherer(TRANSFER, true, clock, (index, op) => sent.push({ index, ...op }));
  return {
    gatherer,
    sent,
    outcomes,
    timers,
    ranges: () => sent.map(({ offset, length }) => [offset, length]),
    elapse: () => [...timers].forEach(({ action }) => action()),
    /** A `byte` of 0 zeroes the range. */
    write(offset, length, byte = 1, index = 0) {
      const data = byte ? Buffer.alloc(length, byte) : undefined;
      gatherer.add(index, { offset, length, data, done: (failure) => outcomes.push(failure) }, length);
    },
  };
}

test('the parts of a transfer leave as one write, and share its fate', () => {
  const { write, sent, ranges, outcomes, timers } = rig();
  for (let n = 0; n < 4; n++) write(TRANSFER + 16 * n, 16, n + 1);
  expect(ranges()).toEqual([[TRANSFER, TRANSFER]]);
  expect([outcomes, timers.size]).toEqual([[], 0]);
  sent[0].done('no-space');
  expect(outcomes).toEqual(Array(4).fill('no-space'));
});

test('a small write, a whole one, a zeroing and one that begins no transfer do not wait', () => {
  const { write, sent, timers } = rig();
  write(0, 4);
  write(0, TRANSFER);
  write(0, 32, 0);
  write(16, 32);
  expect([sent.length, timers.size]).toEqual([4, 0]);
});

test('a beginning whose rest does not come waits a moment, and longer only behind others', () => {
  const { write, sent, ranges, elapse, timers } = rig();
  const waitOf = (offset) => {
    write(offset, 32);
    const [{ ms }] = timers;
    elapse();
    return ms;
  };
  expect([waitOf(0), waitOf(TRANSFER)]).toEqual([1, 10]);
  expect(ranges()).toEqual([
    [0, 32],
    [TRANSFER, 32],
  ]);
  for (const { done } of sent) done();
  expect(waitOf(0)).toBe(1);
});

test('a write is a part, unless it is whole, continues one that waits, or begins a transfer after one was joined', () => {
  const { gatherer, write, elapse } = rig();
  const isPart = (offset, length, index = 0) => gatherer.isPart(index, offset, length);
  expect([isPart(0, TRANSFER), isPart(32, TRANSFER), isPart(0, 32), isPart(32, 32)]).toEqual([false, true, true, true]);
  write(0, 32);
  expect([isPart(32, 16), isPart(32, 16, 1), isPart(48, 16)]).toEqual([false, true, true]);
  write(32, 32);
  expect([isPart(TRANSFER, 32), isPart(32, 32)]).toEqual([false, true]);
  write(TRANSFER, 32);
  elapse();
  expect(isPart(2 * TRANSFER, 32)).toBe(true);
});

test('what leaves has the effect of what came, in its order, and each write is answered once', () => {
  const step = fc.record({
    index: fc.nat(1),
    jump: fc.option(fc.nat(15), { freq: 2 }),
    eighths: fc.nat(7),
    byte: fc.nat(9),
  });
  const property = fc.property(fc.array(step, { maxLength: 40 }), (steps) => {
    const { write, sent, outcomes, elapse } = rig();
    const [expected, found] = [0, 1].map(() => [0, 1].map(() => Buffer.alloc(2 * TRANSFER)));
    let at = 0;
    for (const { index, jump, eighths, byte } of steps) {
      at = jump === null ? at % (2 * TRANSFER) : 8 * jump;
      const length = Math.min(8 * (eighths + 1), TRANSFER - (at % TRANSFER));
      write(at, length, byte, index);
      expected[index].fill(byte, at, (at += length));
    }
    elapse();
    for (const { index, offset, length, data, done } of sent) {
      expect((offset % TRANSFER) + length).toBeLessThanOrEqual(TRANSFER);
      found[index].set(data ?? Buffer.alloc(length), offset);
      done();
    }
    expect(found).toEqual(expected);
    expect(outcomes).toHaveLength(steps.length);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});
