import fc from 'fast-check';
import { expect, test } from 'vitest';
import { budgetSpec, planDrains } from '../../../src/operator/drain.js';
import { Margin } from '../../../src/operator/margin.js';
import { node, statusOf, volumeOn } from './fixtures.js';

function drains(names, volumes, { cordoned = '', down = '', evicted = down, zones = '', live, status } = {}) {
  const nodes = [...names].map((name, index) => node(name, { labels: { zone: zones[index] } }));
  const report = { status: { ...statusOf([...names], [...down]), ...status }, volumes };
  const holders = [...names].map((name) => ({
    node: name,
    cordoned: cordoned.includes(name),
    whole: !evicted.includes(name),
  }));
  return planDrains(holders, new Margin(report, nodes, [...names.slice(0, 3)]), live);
}
const held = (plan) => plan.held.map(({ node }) => node).join('');
const abc = (changes) => [volumeOn([...'abc'], changes)];

test('while any one node can go, the API server lets the first drain through, however many nodes are cordoned', () => {
  expect(drains('abc', abc(), { cordoned: 'abc' })).toEqual({ spare: true, released: [], held: [] });
});

test('a drain that has begun is let finish, and the others wait even before the managers have noticed', () => {
  const plan = drains('abc', abc(), { cordoned: 'abc', evicted: 'b' });
  expect([plan.spare, plan.released, held(plan)]).toEqual([false, ['b'], 'ac']);
});

test('a drain waits for a resync, and says for what', () => {
  const plan = drains('abc', abc({ behind: { a: 'resyncing' } }), { cordoned: 'b' });
  expect(plan.held[0]).toMatchObject({
    node: 'b',
    why: 'volume v needs 2 current copies and would have 1, until its copies on a are back and resynced',
  });
});

test('only the node with the single copy of a volume is held, and a drain that was let through keeps its turn', () => {
  const volumes = [volumeOn(['e']), ...abc()];
  expect(held(drains('abcde', volumes))).toBe('e');
  const first = drains('abcde', volumes, { cordoned: 'b' });
  const second = drains('abcde', volumes, { cordoned: 'abd', live: { spec: budgetSpec(first) } });
  expect(second.released).toEqual(['b', 'd']);
});

test('the managers keep their majority, even with no volume at stake', () => {
  const plan = drains('abcd', [], { down: 'a', cordoned: 'bd' });
  expect([plan.released, plan.held[0].why]).toEqual([['d'], 'only 1 of 3 managers would be left']);
});

test('the nodes of one zone go together if volumes spread over zones', () => {
  const volumes = [volumeOn([...'adbce'], { replicas: 3, failureDomain: 'zone' })];
  const plan = drains('abcde', volumes, { zones: 'xyzxz', cordoned: 'ade', evicted: 'a' });
  expect(plan.released).toEqual(['a', 'd']);
});

test('nothing goes while the managers have no majority, or a snapshot lacks a copy', () => {
  expect(held(drains('abc', abc(), { status: { majority: false } }))).toBe('abc');
  expect(held(drains('abc', [], { status: { snapshots: { degraded: 1, unavailable: 0 } } }))).toBe('abc');
});

test('no set of released nodes leaves a chunk that takes writes with too few copies', () => {
  const names = [...'abcdefg'];
  const chunk = fc.subarray(names, { minLength: 3, maxLength: 3 });
  const some = fc.subarray(names).map((list) => list.join(''));
  fc.assert(
    fc.property(
      fc.array(chunk, { minLength: 1, maxLength: 4 }),
      fc.subarray(names, { maxLength: 1 }),
      some,
      (chunks, down, cordoned) => {
        const used = [...new Set(chunks.flat())];
        const behind = Object.fromEntries(down.filter((name) => used.includes(name)).map((name) => [name, 'stale']));
        const plan = drains(names.join(''), [volumeOn(used, { replicas: 3, behind })], {
          down: down.join(''),
          cordoned,
        });
        const gone = [...down, ...plan.released];
        for (const members of chunks)
          expect(members.filter((name) => !gone.includes(name)).length).toBeGreaterThanOrEqual(2);
      },
    ),
    { seed: 1 },
  );
});
