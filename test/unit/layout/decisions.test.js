import { describe, expect, test } from 'vitest';
import { chunkId } from '../../../src/base/geometry.js';
import { updatesFor } from '../../../src/manager/updates.js';
import { apply } from '../../../src/protocol/layout/apply.js';
import { planMoves } from '../../../src/protocol/layout/balance.js';
import { Lease } from '../../../src/protocol/layout/lease.js';
import { Placement } from '../../../src/protocol/layout/placement.js';
import { Planner } from '../../../src/protocol/layout/planner.js';
import { ClusterState } from '../../../src/protocol/layout/state.js';
import { LEASE_MS } from '../../../src/protocol/layout/timing.js';
import { seededRandom } from '../../sim/world.js';

const SETTINGS = {
  protocol: 'mirror',
  shared: false,
  replicas: 3,
  readQuorum: 1,
  minReplicas: 2,
  dissemination: 'auto',
  failureDomain: '',
  ioDeadlineMs: 0,
};
const CHUNK = chunkId(1, 0);

const placementOf = (state) => new Placement(state, seededRandom(1), () => true);
const register = (state, id, node = id) =>
  apply(state, { type: 'register', server: { id, name: id, node, address: `${id}:1`, capacityBytes: 1e9 } });

function cluster(servers, placement = [['a', 'b', 'c']]) {
  const state = new ClusterState();
  for (const id of servers) register(state, id);
  apply(state, {
    type: 'create',
    spec: { ...SETTINGS, name: 'v', sizeBytes: placement.length },
    chunkBytes: 1,
    placement,
  });
  return state;
}

function takeDown(state, server, managers = [0, 1]) {
  const { term } = state.servers.get(server);
  apply(state, { type: 'suspect', server, term });
  for (const manager of managers) apply(state, { type: 'lapsed', server, term, manager, majority: 2 });
}

function evict(state, server) {
  const old = state.layout(CHUNK);
  const layout = { ...old, epoch: old.epoch + 1, members: old.members.filter((id) => id !== server), away: [server] };
  apply(state, { type: 'decide', changes: [{ chunk: CHUNK, layout, silent: [server] }] });
}

describe('the state machine', () => {
  test('evicts a silent server only while a majority of the managers say that its lease has lapsed', () => {
    const state = cluster('abc');
    takeDown(state, 'c', [0, 0]);
    evict(state, 'c');
    expect(state.layout(CHUNK).epoch).toBe(1);
    takeDown(state, 'c', [1]);
    register(state, 'c');
    evict(state, 'c');
    expect(state.layout(CHUNK).epoch, 'it came back first').toBe(1);
    takeDown(state, 'c');
    evict(state, 'c');
    expect(state.layout(CHUNK)).toMatchObject({ epoch: 2, members: ['a', 'b'] });
  });

  test("keeps a node's tenure through its restarts, and ends it when another has had the volume", () => {
    const state = cluster('abc');
    const volume = state.named('v');
    const claim = (node, generation = volume.generation) => {
      apply(state, { type: 'claim', volume: 1, generation, node, session: 's', ousts: ['x', 'y'] });
      return `${volume.attachments[0].node} since ${volume.attachments[0].since}`;
    };
    expect([claim('x'), claim('x'), claim('y', 1), claim('y'), claim('x')]).toEqual([
      'x since 1',
      'x since 1',
      'x since 1',
      'y since 3',
      'x since 4',
    ]);
  });

  test('restores a snapshot with its indexes', () => {
    const state = cluster('abcd');
    takeDown(state, 'c');
    evict(state, 'c');
    const restored = cluster('abc', [
      ['c', 'b', 'a'],
      ['a', 'b', 'c'],
    ]);
    restored.restore(state.snapshot());
    expect(restored).toEqual(state);
  });

  test('drops a copy only on a record, never because something is absent', () => {
    const state = cluster('abcd');
    const drops = (server, chunk, epoch) => updatesFor(state, server, [[chunk, epoch]]).drops.length;
    expect(drops('d', chunkId(2, 0), 1), 'a volume this manager has not heard of').toBe(0);
    expect(drops('d', CHUNK, 2), 'an epoch this manager has not heard of').toBe(0);
    expect(drops('d', CHUNK, 1), 'all members are elsewhere').toBe(1);
    takeDown(state, 'c');
    evict(state, 'c');
    expect(drops('d', CHUNK, 1), 'the chunk is short of a member').toBe(0);
    apply(state, { type: 'delete', volume: 1, generation: 0 });
    expect(drops('a', CHUNK, 2), 'deleted').toBe(1);
  });
});

describe('the planner', () => {
  const needsChange = (state, givenUp = false) => {
    const seen = { isShunned: () => false, isGivenUp: () => givenUp, isResting: () => false, hasJoinSlot: () => true };
    return new Planner(state, placementOf(state), seen).needsChange(state.named('v'), 0);
  };

  test('evicts a dead member, but not when too few would be left to take writes', () => {
    const state = cluster('abc');
    takeDown(state, 'c');
    expect(needsChange(state)).toBe(true);
    takeDown(state, 'b');
    expect(needsChange(state)).toBe(false);
  });

  test('rebuilds only after the grace period', () => {
    const state = cluster('abcd');
    takeDown(state, 'c');
    evict(state, 'c');
    expect([needsChange(state), needsChange(state, true)]).toEqual([false, true]);
  });
});

describe('placement', () => {
  test('puts replicas in distinct failure domains, and says how many there are', () => {
    const state = cluster('abcde', []);
    for (const [name, zone] of Object.entries({ a: 'x', b: 'x', c: 'y', d: 'y' }))
      apply(state, { type: 'node', name, labels: { zone } });
    const placement = placementOf(state);
    for (let i = 0; i < 20; i++)
      expect(placement.place({ replicas: 2, failureDomain: 'zone' }).sort().join('')).toMatch(/^[ab][cd]$/);
    expect(() => placement.place({ replicas: 3, failureDomain: 'zone' })).toThrow(/label zone.*the cluster has 2/);
  });

  test("is even, and spreads one server's chunks over all the others", () => {
    const placement = placementOf(cluster('abcdefghi', []));
    const chunks = Array.from({ length: 300 }, () => placement.place(SETTINGS));
    for (const server of 'abcdefghi') {
      const held = chunks.filter((members) => members.includes(server));
      expect(Math.abs(held.length - 100)).toBeLessThanOrEqual(2);
      expect(new Set(held.flat()).size).toBe(9);
    }
  });

  test('gives a new server its share, and then rests', () => {
    const state = cluster(
      'abcd',
      Array.from({ length: 40 }, () => ['a', 'b', 'c']),
    );
    for (const [chunk, { server, replaces }] of planMoves(state, placementOf(state), 64)) {
      const old = state.layout(chunk);
      const layout = { ...old, epoch: 2, members: old.members.map((id) => (id === replaces ? server : id)) };
      apply(state, { type: 'decide', changes: [{ chunk, layout, silent: [] }] });
    }
    for (const server of 'abcd') expect(Math.abs(state.chunksOf(server).size - 30)).toBeLessThanOrEqual(1);
    expect(planMoves(state, placementOf(state), 64).size).toBe(0);
  });
});

test('a lease needs a majority of grants of the term entered, and runs from the older request', () => {
  const lease = new Lease(3);
  lease.granted(0, 5, 100);
  lease.granted(1, 5, 300);
  expect(lease.holds(400)).toBe(false);
  lease.enter(5);
  expect([lease.holds(100 + LEASE_MS - 1), lease.holds(100 + LEASE_MS)]).toEqual([true, false]);
  lease.granted(1, 6, 500);
  expect(lease.holds(600)).toBe(false);
});
