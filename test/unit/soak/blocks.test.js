import { expect, test } from 'vitest';
import { BlockModel } from '../../soak/blocks.js';

/** Two blocks, on which write 1 was acknowledged and write 2 was not. */
function inDoubt() {
  const model = new BlockModel(7, 800, 16);
  model.wrote(1, 0, 16, true);
  model.wrote(2, 0, 16, false);
  return model;
}

test('an unanswered write may reach some blocks and not others, but cannot change its mind', () => {
  const model = inDoubt();
  model.read(0, Buffer.concat([model.data(2, 0, 8), model.data(1, 8, 8)]));
  expect(() => model.read(0, model.data(1, 0, 1))).toThrow(/block at 409600/);
  expect(() => model.read(15, model.data(2, 15, 1))).toThrow(/block at 413696/);
});

test.each([
  ['a lost write', (model) => model.data(0, 0, 8)],
  ['a torn block', (model) => Buffer.concat([model.data(1, 0, 4), model.data(2, 4, 4)])],
  ["another block's data", (model) => model.data(1, 8, 8)],
  ["another volume's data", () => new BlockModel(8, 800, 16).data(1, 0, 8)],
  ['a changed byte', (model) => model.data(1, 0, 8).fill(255, 4000, 4001)],
])('%s is caught', (_, answer) => {
  const model = inDoubt();
  expect(() => model.read(0, answer(model))).toThrow(/must hold/);
});
