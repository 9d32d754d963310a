import { describe, expect, test } from 'vitest';
import { parseSettings } from '../../../src/admin/spec.js';
import { chunkId } from '../../../src/base/geometry.js';
import { capacity } from '../../../src/manager/admin/servers.js';
import { apply } from '../../../src/protocol/layout/apply.js';
import { planMoves } from '../../../src/protocol/layout/balance.js';
import { sealsNeeded } from '../../../src/protocol/layout/layout.js';
import { Placement } from '../../../src/protocol/layout/placement.js';
import { Planner } from '../../../src/protocol/layout/planner.js';
import { ClusterState } from '../../../src/protocol/layout/state.js';
import { reconcile } from '../../../src/protocol/layout/verdict.js';
import { seededRandom } from '../../sim/world.js';

const placementOf = (state) => new Placement(state, seededRandom(1), () => true);

/** The servers a to e, each on a node of its name, and the volume `v` with a chunk for each of `placement`. */
function cluster(placement, parameters = {}, shared = false) {
  const state = new ClusterState();
  for (const id of 'abcde')
    apply(state, { type: 'register', server: { id, name: id, node: id, address: id, capacityBytes: 100 } });
  const spec = { ...parseSettings(parameters, shared), name: 'v', sizeBytes: placement.length };
  apply(state, { type: 'create', spec, chunkBytes: 1, placement: placement.map((it) => [...it]), home: '' });
  return [state, state.named('v')];
}

function plannerOf(state, settled = false) {
  const never = () => false;
  const seen = { isShunned: never, isGivenUp: never, isResting: never, hasJoinSlot: () => true };
  return new Planner(state, placementOf(state), { ...seen, isSettled: () => settled });
}

/** The change that follows when every server reports, and every joiner has caught up. */
function changeOf(state, volume, index = 0, move = undefined) {
  const layout = volume.layouts[index];
  const reports = new Map([
    ...layout.members.map((server) => [server, { state: 'member', prefixes: [] }]),
    ...layout.joiners.map(({ server }) => [server, { state: 'joined', prefixes: [] }]),
  ]);
  const next = plannerOf(state).next(volume, index, reconcile(volume, layout, reports), move);
  return { chunk: chunkId(volume.id, index), layout: next, silent: [] };
}

const advance = (state, volume, index, move) =>
  apply(state, { type: 'decide', changes: [changeOf(state, volume, index, move)] });

describe('a snapshot', () => {
  function pending() {
    const [state, volume] = cluster(['abc', 'abc']);
    apply(state, { type: 'snapshot', source: volume.id, name: 's', takenAt: 1 });
    const part = (id, index) =>
      apply(state, { type: 'cut', source: volume.id, id, changes: [changeOf(state, volume, index)] });
    const snapshot = state.snapshotNamed('s');
    const epochs = () => [volume, snapshot].map(({ layouts }) => layouts.map(({ epoch }) => epoch).join());
    return { state, volume, snapshot, part, epochs };
  }

  test('is born when the last part of one cut comes, and no chunk opens before', () => {
    const { part, epochs } = pending();
    part('first', 0);
    part('second', 1);
    expect(epochs()).toEqual(['1,1', '0,0']);
    part('second', 0);
    expect(epochs()).toEqual(['2,2', '1,1']);
  });

  test('is not born of a cut that another decision has overtaken', () => {
    const { state, volume, part, epochs } = pending();
    part('cut', 0);
    advance(state, volume, 0);
    part('cut', 1);
    expect(epochs()).toEqual(['2,1', '0,0']);
  });

  test('keeps its source, also in a restored state, until every chunk is confirmed', () => {
    const { state: original, volume, part } = pending();
    for (const index of [0, 1]) part('cut', index);
    const state = new ClusterState();
    state.restore(original.snapshot());
    const survives = () => (apply(state, { type: 'delete', volume: 1, generation: 0 }), state.volumes.has(1));
    const forks = () => [0, 1].map((index) => state.assignment(chunkId(volume.id, index)).forks?.length);
    advance(state, state.snapshotNamed('s'), 0);
    expect(forks()).toEqual([undefined, 1]);
    expect(survives()).toBe(true);
    advance(state, state.snapshotNamed('s'), 1);
    expect(survives()).toBe(false);
  });

  test('follows its volume to another server', () => {
    const { state, volume, snapshot, part } = pending();
    for (const index of [0, 1]) part('cut', index);
    advance(state, snapshot, 0);
    advance(state, volume, 0, { server: 'e', replaces: 'b' });
    expect(advance(state, volume, 0)).toContain(chunkId(snapshot.id, 0));
    expect(changeOf(state, snapshot).layout.joiners).toEqual([{ server: 'e', replaces: 'b' }]);
  });

  test('of a shared quorum is confirmed only by a majority, however few members it has', () => {
    const [, volume] = cluster(['ab'], { protocol: 'quorum' }, true);
    expect([1, 2].map((epoch) => sealsNeeded(volume, { ...volume.layouts[0], epoch }))).toEqual([2, 1]);
  });
});

test('more replicas raise the minimum only once they are there', () => {
  const [state, volume] = cluster(['a'], { replicas: '1' });
  apply(state, { type: 'redundancy', volume: 1, redundancy: parseSettings({ replicas: '3' }) });
  const step = () => (advance(state, volume), [volume.layouts[0].members.length, volume.layouts[0].minReplicas]);
  expect([step(), step()]).toEqual([
    [1, 1],
    [3, 2],
  ]);
  expect(plannerOf(state).needsChange(volume, 0)).toBe(false);
});

describe('publications', () => {
  const publish = (state, node, readOnly) => apply(state, { type: 'publish', volume: 1, node, readOnly });
  const claim = (state, node) =>
    apply(state, { type: 'claim', volume: 1, generation: state.named('v').generation, node, session: 's', ousts: [] });

  test('give an exclusive volume to one writer or to many readers, and fence a writer before any reads', () => {
    const [state, volume] = cluster(['abc']);
    claim(state, 'a');
    for (const [node, readOnly] of Object.entries({ a: true, b: true, c: false })) publish(state, node, readOnly);
    expect(volume.attachments).toEqual([]);
    for (const node of 'abc') claim(state, node);
    expect(volume.attachments).toMatchObject(['a', 'b'].map((node) => ({ node, readOnly: true })));
    apply(state, { type: 'unpublish', volume: 1, node: 'a' });
    expect(volume.attachments).toMatchObject([{ node: 'b' }]);
  });

  test('bring an empty chunk to the node at once, and one with data when it has settled there', () => {
    const [state, volume] = cluster(['abc', 'abc']);
    claim(state, 'a');
    advance(state, volume, 1);
    publish(state, 'e', false);
    expect([0, 1].map((index) => changeOf(state, volume, index).layout.joiners.length)).toEqual([1, 0]);
    advance(state, volume, 1);
    expect([false, true].map((settled) => plannerOf(state, settled).needsChange(volume, 1))).toEqual([false, true]);
  });

  test("keep the node's replica there, whatever the balance", () => {
    const [state] = cluster(Array(8).fill('abc'));
    publish(state, 'a', false);
    const leaving = [...planMoves(state, placementOf(state), 64).values()].map(({ replaces }) => replaces);
    expect(new Set(leaving)).toEqual(new Set('bc'));
  });
});

test('a new chunk has a replica on its home node, unless the volume could outgrow that', () => {
  const placement = placementOf(cluster(['abc'])[0]);
  const onHome = (sizeBytes) =>
    Array.from({ length: 20 }, () => placement.place({ replicas: 2, failureDomain: '', home: 'a', sizeBytes })).filter(
      (members) => members.includes('a'),
    ).length;
  expect([onHome(100), onHome(101)]).toEqual([20, 0]);
});

test.each([
  [{ a: 90, b: 10, c: 10 }, 3, 10],
  [{ a: 90, b: 10, c: 10 }, 2, 20],
  [{ a: 30, b: 30, c: 30, d: 30 }, 3, 40],
  [{ a: 30, b: 30 }, 3, 0],
])('servers with %o free have room for %d replicas of %d bytes', async (free, replicas, bytes) => {
  const [state] = cluster(['abc']);
  const desk = {
    context: { state, view: () => [0], propose: async () => {} },
    servers: { freeBytes: (id) => free[id] ?? 0 },
    placement: () => placementOf(state),
  };
  expect(await capacity(desk, parseSettings({ replicas: String(replicas) }))).toBe(bytes);
});
