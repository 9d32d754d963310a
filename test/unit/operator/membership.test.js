import { expect, test } from 'vitest';
import { withDirs } from '../../../src/operator/manager-homes.js';
import { planMove } from '../../../src/operator/manager-moves.js';
import { planServers } from '../../../src/operator/membership.js';
import { parseSpec } from '../../../src/operator/schema.js';
import { node, statusOf } from './fixtures.js';

const spec = parseSpec({ nodeSelector: { stores: 'yes' } });
const selected = (name, options) => node(name, { labels: { stores: 'yes' }, ...options });

function servers(nodes, b, { running = ['a', 'b'], recorded = [], answers = true } = {}) {
  const status = statusOf(['a', 'b']);
  Object.assign(status.servers[1], b);
  const plan = planServers(spec, nodes, { running, recorded, status: answers ? status : undefined });
  return { ...plan, run: plan.run.map(({ name }) => name).join('') };
}

test('a server that leaves is recorded, then drained, and stops only when it is empty', () => {
  const [nodes, recorded] = [[selected('a'), node('b')], ['b']];
  expect(servers(nodes, {})).toMatchObject({ run: 'ab', leaving: ['b'], drain: [] });
  expect(servers(nodes, {}, { recorded })).toMatchObject({ run: 'ab', drain: ['b'] });
  expect(servers(nodes, { chunks: 0 }, { recorded })).toMatchObject({ run: 'ab' });
  expect(servers(nodes, { draining: true }, { recorded })).toMatchObject({ run: 'ab', drain: [], emptying: ['b'] });
  expect(servers(nodes, { draining: true, chunks: 0 }, { recorded })).toMatchObject({ run: 'a', leaving: ['b'] });
  expect(servers(nodes, {}, { recorded, answers: false })).toMatchObject({ run: 'ab', leaving: ['b'] });
});

test("a server that comes back is undrained, but an administrator's drain stands", () => {
  const nodes = [selected('a'), selected('b')];
  expect(servers(nodes, { draining: true }, { recorded: ['b'] })).toMatchObject({ undrain: ['b'], leaving: [] });
  expect(servers(nodes, { draining: true })).toMatchObject({ run: 'ab', undrain: [] });
});

test('a taint keeps a node from joining, and sends no data away', () => {
  const taints = [{ key: 'maintenance', effect: 'NoSchedule' }];
  const nodes = [selected('a'), selected('b', { taints }), selected('c', { taints })];
  expect(servers(nodes, {})).toMatchObject({ run: 'ab', leaving: [] });
});

test('after a reinstall, a server outside the selector runs until it is emptied', () => {
  expect(servers([selected('a'), node('b')], {}, { running: [] })).toMatchObject({ run: 'ab', emptying: ['b'] });
});

test('a node that vanishes is not drained until the managers have given it up', () => {
  expect(servers([selected('a')], { state: 'down' })).toMatchObject({ run: 'a', leaving: [] });
  expect(servers([selected('a')], { state: 'down', chunks: 0 }).leaving).toEqual(['b']);
  expect(servers([], {})).toMatchObject({ leaving: [], drain: [] });
});

function move(nodes, homes, { down = '', podsOn = homes } = {}) {
  const pods = [...podsOn].map((nodeName, id) => ({
    metadata: { labels: { 'ashlar.storage/manager-id': String(id) } },
    spec: { nodeName },
    status: { conditions: [{ type: 'Ready', status: 'True' }] },
  }));
  const status = { managers: [...homes].map((name, id) => ({ id, inView: !down.includes(name) })) };
  return planMove({ spec, nodes, pods, homes: [...homes], status });
}
const all = (names) => [...names].map((name) => selected(name));

test('a manager moves when its node is deleted or out of service, and never because it is only silent', () => {
  expect(move(all('abd'), 'abc', { down: 'c' }).move).toMatchObject({ id: 2, to: 'd' });
  const off = selected('c', {
    ready: false,
    taints: [{ key: 'node.kubernetes.io/out-of-service', effect: 'NoExecute' }],
  });
  expect(move([...all('abd'), off], 'abc', { down: 'c' }).move).toMatchObject({ id: 2, to: 'd' });
  expect(move([...all('abd'), selected('c', { ready: false })], 'abc', { down: 'c' })).toEqual({ waits: [] });
  expect(move(all('abd'), 'abc')).toEqual({ waits: [] });
});

test('a manager that cannot move says why', () => {
  expect(move(all('ab'), 'abc', { down: 'c' }).waits).toEqual([expect.stringContaining('no ready node')]);
  expect(move([node('a'), selected('b')], 'a').waits).toEqual([expect.stringContaining('a lone manager')]);
  expect(move([...all('abd'), node('c')], 'abc', { down: 'a' }).waits).toEqual([
    expect.stringContaining('the other managers'),
  ]);
});

test('managers spread out as nodes join, each only once the last has arrived', () => {
  expect(move(all('abc'), 'aaa').move).toMatchObject({ id: 1, to: 'b' });
  expect(move(all('abc'), 'aba', { podsOn: 'aaa' }).move).toBeUndefined();
  expect(move(all('abc'), 'aba').move).toMatchObject({ id: 2, to: 'c' });
});

test("a moved manager's directory outlives its Node object, and cannot be made to point elsewhere", () => {
  const noting = (dir) => [{ metadata: { name: 'a', annotations: { 'ashlar.storage/manager-0-dir': dir } } }];
  const status = { managerNodes: ['a'], managerDirs: ['manager-0.7'] };
  const dirs = [
    withDirs(['a'], noting('manager-0.9'), status),
    withDirs(['a'], [], status),
    withDirs(['a'], noting('../x')),
  ];
  expect(dirs.map(([{ dir }]) => dir)).toEqual(['manager-0.9', 'manager-0.7', 'manager-0']);
});
