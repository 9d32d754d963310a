import fc from 'fast-check';
import { expect, test } from 'vitest';
import { BlockList } from '../../../src/store/block-list.js';

const NUMBERS = 12;

test('each list and each of its copies holds what a map would, in order', () => {
  const step = fc.record({
    kind: fc.constantFrom('set', 'set', 'set', 'delete', 'revise', 'copy', 'snapshot'),
    which: fc.nat(),
    number: fc.nat(NUMBERS - 1),
  });
  const property = fc.property(fc.array(step, { maxLength: 60, size: 'max' }), (steps) => {
    const pairs = [0, 1].map(() => [new BlockList(), new Map()]);
    const snapshots = [];
    for (const [version, { kind, which, number }] of steps.entries()) {
      const [list, model] = pairs[which % pairs.length];
      if (kind === 'snapshot') snapshots.push([list.snapshot(), [...list.all]]);
      if (kind === 'copy') pairs.push([list.copy(), new Map(model)]);
      if (kind === 'set') {
        list.set({ number, version });
        model.set(number, { number, version });
      }
      if (kind === 'delete') {
        list.delete(number);
        model.delete(number);
      }
      if (kind === 'revise') {
        list.revise((block) => (block.number < number ? { ...block, version } : undefined));
        for (const key of model.keys())
          void (key < number ? model.set(key, { number: key, version }) : model.delete(key));
      }
    }
    for (const [snapshot, then] of snapshots) expect(snapshot).toEqual(then);
    for (const [list, model] of pairs) {
      const expected = Array.from({ length: NUMBERS }, (_, number) => model.get(number));
      expect(expected.map((_, number) => list.get(number))).toEqual(expected);
      expect([list.size, list.all]).toEqual([model.size, expected.filter(Boolean)]);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});
