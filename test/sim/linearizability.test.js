import { expect, test } from 'vitest';
import { isLinearizable } from './linearizability.js';
import { seededRandom } from './world.js';

const op =
  (kind) =>
  (start, end, values, first = 0) => ({ kind, start, end, first, values: [values].flat() });
const [write, read, cut] = ['write', 'read', 'cut'].map(op);

test.each([
  ['a new block reads as zeros', [read(1, 2, [0, 0])]],
  ['a read during a write sees either value', [write(1, 8, 5), read(2, 3, 0), read(4, 5, 5)]],
  ['concurrent writes take either order', [write(1, 4, 5), write(2, 3, 6), read(5, 6, 5)]],
  ['a part of a block leaves the rest', [write(1, 2, [5, 5, 5]), write(3, 4, 0, 1), read(5, 6, [5, 0, 5])]],
  ['a cut write may happen', [cut(1, 2, 5), read(3, 4, 5)]],
  ['a cut write may not happen', [cut(1, 2, 5), read(3, 4, 0)]],
])('accepts: %s', (_, history) => expect(isLinearizable(history)).toBe(true));

test.each([
  ['a lost write', [write(1, 2, 5), read(3, 4, 0)]],
  ['a value from the future', [read(1, 2, 5), write(3, 4, 5)]],
  ['a new value, then the old', [write(1, 8, 5), read(2, 3, 5), read(4, 5, 0)]],
  ['a write applied twice', [write(1, 10, 5), read(2, 3, 5), write(4, 5, 6), read(6, 7, 6), read(8, 9, 5)]],
  ['a cut write that surfaces after a read', [cut(1, 2, 5), read(3, 4, 0), read(5, 6, 5)]],
  ['a cut write that surfaces after a write', [cut(1, 2, 5), write(3, 4, 6), read(5, 6, 5)]],
  ['a torn block', [cut(1, 2, [5, 5]), read(3, 4, [5, 0])]],
  ['sectors that disagree on the order', [write(1, 4, [5, 5]), write(2, 3, [6, 6]), read(5, 6, [5, 6])]],
])('rejects: %s', (_, history) => expect(isLinearizable(history)).toBe(false));

/** The definition, by trying every order. */
function byBruteForce(history, block = [0, 0]) {
  if (history.length === 0) return true;
  return history.some((next) => {
    const rest = history.filter((other) => other !== next);
    if (rest.some(({ end }) => end < next.start)) return false;
    const after = block.map((value, sector) => next.values[sector - next.first] ?? value);
    if (next.kind === 'read') return `${after}` === `${block}` && byBruteForce(rest, block);
    return byBruteForce(rest, after) || (next.kind === 'cut' && byBruteForce(rest, block));
  });
}

test('agrees with brute force on random histories', () => {
  const random = seededRandom(1);
  const verdicts = { true: 0, false: 0 };
  for (let round = 0; round < 3000; round++) {
    const history = Array.from({ length: random.int(2, 7) }, () => {
      const [start, first, value] = [random(), random.int(0, 1), random.int(0, 2)];
      const values = new Array(random.int(1, 2 - first)).fill(value);
      return random.pick([write, read, cut])(start, start + random() / 2, values, first);
    });
    const expected = byBruteForce(history);
    expect(isLinearizable(history), JSON.stringify(history)).toBe(expected);
    verdicts[expected]++;
  }
  expect(Math.min(verdicts.true, verdicts.false)).toBeGreaterThan(500);
});
