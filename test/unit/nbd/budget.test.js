import { beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { Budget, OVERHEAD, PATIENCE_MS, Pool, POOL_BYTES, SMALL_PIECE } from '../../../src/nbd/budget.js';
import { MiB } from './rig.js';

let pool;
beforeEach(() => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  pool = new Pool();
});

/** A connection that wants one piece. `got` is the length that it has started. */
function wanting(bytes) {
  const budget = new Budget(pool);
  const user = { budget, got: 0, finish: () => budget.release(budget.held) };
  budget.onTurn = () => {
    user.got = budget.allowance(bytes);
    if (user.got > 0) budget.take(user.got + OVERHEAD);
  };
  budget.onTurn();
  return user;
}

/** Takes whole transfers until one has to wait. */
function exhaust() {
  const users = [wanting(MiB)];
  while (users.at(-1).got > 0) users.push(wanting(MiB));
  return { first: users.pop(), holders: users };
}

const gotBy = (users) => users.map(({ got }) => got);

test('large pieces wait in line, and small ones pass it', () => {
  const { holders, first } = exhaust();
  const line = [first, wanting(2 * SMALL_PIECE), wanting(MiB)];
  expect(holders.length * MiB).toBeLessThanOrEqual(POOL_BYTES);
  expect(gotBy(line)).toEqual([0, 0, 0]);
  expect(holders[0].budget.allowance(2 * SMALL_PIECE)).toBe(0);
  expect(wanting(SMALL_PIECE).got).toBe(SMALL_PIECE);
  holders[0].finish();
  expect(gotBy(line)).toEqual([MiB, 2 * SMALL_PIECE, 0]);
  holders[1].finish();
  expect(line[2].got).toBe(MiB);
  expect(vi.getTimerCount()).toBe(0);
});

test('a line that moves, however slowly, gets whole pieces', () => {
  const { holders, first } = exhaust();
  const line = [first, ...holders.slice(1).map(() => wanting(MiB))];
  for (const holder of holders) {
    vi.advanceTimersByTime(PATIENCE_MS - 1);
    holder.finish();
  }
  expect(gotBy(line)).toEqual(line.map(() => MiB));
});

test('a line that stands still goes on with its reserves, and nobody waits again until the pool has room', () => {
  const { holders, first } = exhaust();
  const line = [first, wanting(MiB)];
  vi.advanceTimersByTime(PATIENCE_MS);
  expect(gotBy(line)).toEqual([SMALL_PIECE, SMALL_PIECE]);
  first.finish();
  expect(gotBy([wanting(MiB), wanting(2 * SMALL_PIECE)])).toEqual([SMALL_PIECE, SMALL_PIECE]);
  for (const holder of holders.slice(0, 2)) holder.finish();
  expect(gotBy([wanting(MiB), wanting(MiB), wanting(MiB)])).toEqual([MiB, MiB, 0]);
});

test('one that leaves the line lets the next go on', () => {
  const { first } = exhaust();
  const next = wanting(2 * SMALL_PIECE);
  expect(next.got).toBe(0);
  first.budget.withdraw();
  expect(gotBy([first, next])).toEqual([0, 2 * SMALL_PIECE]);
});
