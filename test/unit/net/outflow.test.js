import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { BATCH_TURNS, BRIEF_BYTES, READ_BATCH } from '../../../src/base/batches.js';
import { BULKY_BYTES, LONE_TURNS, Outflow, UNWATCHED } from '../../../src/net/outflow.js';

/**
 * Returns a function that adds items in one turn, and gives the sizes of the batches in which they left. An item is
 * the length of its read, or whether it is prompt.
 */
function rig(leftAlone = () => {}, add = 'added') {
  let waiting = 0;
  const left = [];
  const outflow = new Outflow({
    flush() {
      if (waiting > 0) left.push(waiting);
      waiting = 0;
    },
    leftAlone,
  });
  return async (...items) => {
    for (const item of items) {
      waiting++;
      outflow[add](Number(item));
    }
    await nextTurn();
    return left.splice(0);
  };
}

const { small, large } = READ_BATCH;
const many = (count, isPrompt) => Array(count).fill(isPrompt);

test('what one turn brings leaves together', async () => {
  expect(await rig()(...many(3 * small, false), true)).toEqual([3 * small + 1]);
});

test('prompt items leave as they fill a batch', async () => {
  expect(await rig()(...many(2 * small + 3, true))).toEqual([small, small, 3]);
});

test('batches are large only while some turns have more reads than a large one holds', async () => {
  const turn = rig();
  const firstBatchAfter = async (fullest) => {
    await turn(...many(fullest, true));
    for (let n = 2; n < BATCH_TURNS; n++) await turn(true, true);
    await turn(false);
    await turn(true, true);
    const [first] = await turn(...many(large, true));
    for (let n = 1; n < BATCH_TURNS; n++) await turn(true, true);
    return first;
  };
  expect(await firstBatchAfter(large)).toBe(small);
  expect(await firstBatchAfter(large + 1)).toBe(large);
  expect(await turn(...many(small + 1, true))).toEqual([small, 1]);
});

test('an item of a large read leaves at once', async () => {
  expect(await rig()(0, BULKY_BYTES - 1, BULKY_BYTES, 0, BULKY_BYTES, 0)).toEqual([3, 2, 1]);
});

test('a prompt item does not wait while such items come alone, until one has company', async () => {
  const turn = rig();
  for (let n = 0; n < LONE_TURNS; n++) expect(await turn(true, false)).toEqual([2]);
  expect(await turn(false, false)).toEqual([2]);
  expect(await turn(false, true, false)).toEqual([2, 1]);
  expect(await turn(true, true, true)).toEqual([1, 2]);
  expect(await turn(true, true, true)).toEqual([3]);
});

test('messages stop waiting while they come alone, and soon leave together again when they do not', async () => {
  const turn = rig(undefined, 'addedMessage');
  for (let n = 1; n < LONE_TURNS; n++) await turn(false);
  expect(await turn(false, false)).toEqual([2]);
  for (let n = 0; n < LONE_TURNS + UNWATCHED + 1; n++) expect(await turn(false)).toEqual([1]);
  expect(await turn(...many(UNWATCHED + 5, false))).toEqual([...many(UNWATCHED, 1), 5]);
  expect(await turn(false, false)).toEqual([2]);
});

test.each([2, 3, 4, 8, 16, 32])('messages that have come alone do not keep %i at a time apart', async (depth) => {
  const turn = rig(undefined, 'addedMessage');
  for (let n = 0; n < LONE_TURNS; n++) await turn(false);
  for (let n = 0; n < 2 * UNWATCHED; n++) await turn(...many(depth, false));
  expect(await turn(...many(depth, false))).toEqual([depth]);
});

test('an answer is expected only after a small read that left alone', async () => {
  let expected = 0;
  const turn = rig(() => expected++);
  const isExpected = async (...items) => ((expected = 0), await turn(...items), expected === 1);
  for (let n = 0; n < LONE_TURNS; n++) expect(await isExpected(BRIEF_BYTES)).toBe(false);
  expect(await isExpected(BRIEF_BYTES)).toBe(true);
  expect(await isExpected(0)).toBe(false);
  expect(await isExpected(BRIEF_BYTES + 1)).toBe(false);
  expect(await isExpected(0, BRIEF_BYTES)).toBe(true);
  expect(await isExpected(BRIEF_BYTES, BRIEF_BYTES)).toBe(false);
});
