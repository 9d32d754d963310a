import { expect, test } from 'vitest';
import { Margin } from '../../../src/operator/margin.js';
import { planRollout } from '../../../src/operator/rollout.js';
import { node, statusOf, volumeOn } from './fixtures.js';

/** Every part of the nodes a, b, c..., outdated and well. `zones` has a letter for each node. */
function cluster(zones, volumes = []) {
  const names = [...'abcdef'.slice(0, zones.length)];
  const parts = names.flatMap((name, index) =>
    ['gateway', 'chunk-server', 'attacher', 'csi-node', ...(index < 3 ? ['manager'] : [])].map((component) => ({
      ...{ component, node: name, domain: zones[index] },
      ...{ current: false, proven: true, running: true, excused: false },
    })),
  );
  const status = statusOf(names);
  const nodes = names.map((name, index) => node(name, { labels: { zone: zones[index] } }));
  const plan = (seen = status) =>
    planRollout(parts, seen || undefined, new Margin({ status, volumes }, nodes, names.slice(0, 3)));
  const change = (component, name, changes) =>
    Object.assign(
      parts.find((part) => part.component === component && part.node === name),
      changes,
    );
  function finish() {
    const steps = [];
    for (let replace; (replace = plan().replace).length > 0;) {
      steps.push(`${replace[0].component} ${replace.map((part) => part.node).join('')}`);
      for (const part of replace) part.current = true;
    }
    return steps;
  }
  return { status, plan, change, finish };
}

test('one domain is finished before the next begins, and the pod that pulls the image goes first', () => {
  const { finish, plan } = cluster('xyz');
  const order = ['csi-node', 'manager', 'chunk-server', 'gateway', 'attacher'];
  expect(finish()).toEqual([...'abc'].flatMap((name) => order.map((component) => `${component} ${name}`)));
  expect(plan().verdict.status).toBe('True');
});

test("a zone's chunk servers go together only if every volume can spare them", () => {
  const servers = (failureDomain) =>
    cluster('xyzxyz', [volumeOn([...'abcdef'], { replicas: 3, failureDomain })])
      .finish()
      .filter((step) => step.startsWith('chunk'));
  expect(servers('zone')).toEqual(['chunk-server ad', 'chunk-server be', 'chunk-server cf']);
  expect(servers('')).toHaveLength(6);
});

test('managers go one at a time within a zone, and a volume with one copy does not block the rollout', () => {
  const steps = cluster('xxx', [volumeOn(['a'])]).finish();
  expect(steps).toEqual(expect.arrayContaining(['manager a', 'manager b', 'manager c', 'gateway abc']));
});

test('it waits for a new pod, and then for the resync', () => {
  const { plan, change, status } = cluster('xyz');
  change('csi-node', 'a', { current: true, proven: false });
  expect(plan()).toMatchObject({ replace: [], verdict: { reason: 'WaitingForPods' } });
  change('csi-node', 'a', { proven: true });
  status.volumes.degraded = 1;
  expect(plan()).toMatchObject({ replace: [], verdict: { reason: 'WaitingForHealth' } });
});

test('it waits until the managers hear a new gateway, which is ready even while it stands by', () => {
  const { plan, change, status } = cluster('xyz');
  change('gateway', 'a', { current: true });
  status.gateways[0].alive = false;
  expect(plan()).toMatchObject({ replace: [], verdict: { message: 'the managers do not hear the gateway on a' } });
});

test('a new pod that fails stops it, even if an old one fails too; taking the change back replaces just that pod', () => {
  const { plan, change, status } = cluster('xyz');
  const failing = { proven: false, running: false, trouble: 'pod p is in CrashLoopBackOff' };
  const broken = change('chunk-server', 'b', { ...failing, current: true });
  status.volumes.degraded = 1;
  expect(plan().verdict).toMatchObject({
    reason: 'PodFailing',
    message: 'chunk-server on b: pod p is in CrashLoopBackOff',
  });
  const other = change('gateway', 'c', failing);
  expect(plan().replace).toEqual([]);
  Object.assign(other, { proven: true, trouble: undefined });
  broken.current = false;
  expect(plan().replace).toEqual([broken]);
});

test('a cordoned node is passed over and named at the end', () => {
  const { plan, change, finish } = cluster('xyz');
  change('chunk-server', 'a', { held: 'the node is cordoned or tainted', excused: true });
  expect(finish()).toHaveLength(14);
  expect(plan().verdict).toMatchObject({
    reason: 'WaitingForNodes',
    message: expect.stringContaining('on a: the node is cordoned'),
  });
});

test('while the managers are silent, only what does not run is replaced', () => {
  const { plan, change } = cluster('xyz');
  expect(plan(null).replace).toEqual([]);
  const stopped = ['a', 'b'].map((name) => change('manager', name, { running: false, proven: false, trouble: 'x' }));
  expect(plan(null).replace).toEqual(stopped);
});
