import fc from 'fast-check';
import { expect, test } from 'vitest';
import { findHomes, homeLabel } from '../../../src/operator/manager-homes.js';
import { parseSpec } from '../../../src/operator/schema.js';
import { node } from './fixtures.js';

const spec = parseSpec({});
const zone = (name) => ({ labels: { 'topology.kubernetes.io/zone': name } });
const home = (id, count = 3) => ({ labels: { [homeLabel(id)]: String(count) } });
const taint = (key) => ({ taints: [{ key, effect: 'NoSchedule' }] });

test.each([
  ['distinct nodes', [node('d'), node('c'), node('b'), node('a')], 'abc'],
  ['distinct zones', [node('a', zone('x')), node('b', zone('x')), node('c', zone('y')), node('d', zone('z'))], 'acd'],
  [
    'usable nodes first',
    [node('a', { ready: false }), node('b', { unschedulable: true }), ...[...'cde'].map((n) => node(n))],
    'cde',
  ],
  [
    'a starting node before a shared one',
    [node('a'), node('b'), node('c', { ready: false, ...taint('node.kubernetes.io/not-ready') })],
    'abc',
  ],
  ['shared nodes when there are two', [node('a'), node('b'), node('c', taint('control-plane'))], 'aba'],
  ['one node when there is one', [node('a')], 'aaa'],
])('managers go to %s', (_, nodes, expected) => expect(findHomes(spec, nodes).nodes.join('')).toBe(expected));

test('the selector and the tolerations say which nodes may be chosen', () => {
  const picky = parseSpec({ managers: 1, nodeSelector: { disk: 'fast' }, tolerations: [{ key: 'storage' }] });
  const fast = { labels: { disk: 'fast' } };
  const nodes = [node('a'), node('b', { ...fast, ...taint('gpu') }), node('c', { ...fast, ...taint('storage') })];
  expect(findHomes(picky, nodes).nodes).toEqual(['c']);
  expect(findHomes(picky, nodes.slice(0, 2)).reason).toBe('WaitingForNodes');
});

test('a manager waits for its node, even if the list of nodes is empty, and relabels it when it returns', () => {
  expect(findHomes(spec, [], [...'xyz'])).toEqual({ nodes: [...'xyz'], unlabelled: [] });
  const nodes = [node('a'), node('x', home(0)), node('z')];
  expect(findHomes(spec, nodes, [...'xyz'])).toEqual({ nodes: [...'xyz'], unlabelled: [{ node: 'z', id: 2 }] });
});

test('a manager moves only once its label is on the new node alone', () => {
  const others = [node('b', home(1)), node('c', home(2)), node('d', home(0))];
  expect(findHomes(spec, [node('a', home(0)), ...others], [...'abc']).nodes[0]).toBe('a');
  expect(findHomes(spec, [node('a'), ...others], [...'abc']).nodes[0]).toBe('d');
  expect(findHomes(spec, [node('a', home(0)), ...others]).reason).toBe('ManagerNodeAmbiguous');
});

test('a reinstall with another number of managers is refused', () => {
  for (const managers of [1, 5]) {
    expect(findHomes(parseSpec({ managers }), [node('a', home(2))]).reason).toBe('ManagerCountChanged');
  }
});

test('once the labels are written, no change to the nodes moves a manager after a reinstall', () => {
  const state = fc.record({ ready: fc.boolean(), zone: fc.constantFrom(...'xyz') });
  const states = (minLength) => fc.array(state, { minLength, maxLength: minLength + 5 });
  const make = (list) => list.map((it, index) => node(`n${index}`, { ready: it.ready, ...zone(it.zone) }));
  fc.assert(
    fc.property(fc.constantFrom(1, 3, 5), states(1), states(6), (managers, before, after) => {
      const first = findHomes(parseSpec({ managers }), make(before));
      expect(new Set(first.nodes).size).toBe(Math.min(managers, before.length));
      const later = make(after);
      for (const { node, id } of first.unlabelled)
        Object.assign(later[node.slice(1)].metadata.labels, home(id, managers).labels);
      expect(findHomes(parseSpec({ managers }), later)).toEqual({ nodes: first.nodes, unlabelled: [] });
    }),
    { seed: 1 },
  );
});
