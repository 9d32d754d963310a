import { expect, test } from 'vitest';
import { readiness, redundancy } from '../../../src/operator/conditions.js';
import { node } from './fixtures.js';

const pod = (component, nodeName) => ({
  metadata: { name: `${component}-${nodeName}`, labels: { 'app.kubernetes.io/component': component } },
  spec: { nodeName },
  status: { conditions: [{ type: 'Ready', status: 'True' }] },
});

function running(changes) {
  const status = {
    majority: true,
    servers: [],
    volumes: { total: 1 },
    managers: [0, 1, 2].map((id) => ({ id, inView: true })),
  };
  const components = ['chunk-server', 'gateway', 'attacher', 'csi-node', 'csi-controller'];
  return {
    servers: ['a', 'b', 'down'].map((name) => ({ name, node: name })),
    nodes: [node('a'), node('b'), node('down', { ready: false })],
    pods: components.flatMap((component) => [pod(component, 'a'), pod(component, 'b')]),
    managerNodes: ['a', 'b', 'c'],
    report: { status },
    ...changes,
  };
}

test('a node that is down does not make the cluster unready', () => {
  expect(readiness(running()).status).toBe('True');
});

test('Ready names the pod that it waits for, and why', () => {
  const observed = running();
  const stuck = { containerStatuses: [{ state: { waiting: { reason: 'ImagePullBackOff' } } }] };
  observed.pods.find(({ metadata }) => metadata.name === 'gateway-b').status = stuck;
  expect(readiness(observed)).toMatchObject({
    status: 'False',
    reason: 'WaitingForGateways',
    message: 'gateway on b: pod gateway-b is in ImagePullBackOff',
  });
});

test('nothing is claimed while the managers are silent', () => {
  const observed = running({ report: { silence: 'no connection' } });
  expect(readiness(observed).message).toContain('manager 2 on c: no pod yet');
  expect(redundancy(observed).status).toBe('Unknown');
});

test.each([
  ['abc', 'Healthy'],
  ['aba', 'ManagersOnOneNode'],
  ['a', 'ManagersOnOneNode'],
  ['abcab', 'Healthy'],
])('managers on %s are %s', (nodes, reason) => {
  expect(redundancy(running({ managerNodes: [...nodes] })).reason).toBe(reason);
});

test('a chunk server that is down shows even when no volume misses it', () => {
  const observed = running();
  observed.report.status.servers = [{ name: 'gone', state: 'down' }];
  expect(redundancy(observed)).toMatchObject({ status: 'False', reason: 'ChunkServersDown' });
});

test('a chunk server that has been emptied is not missed, nor is one on a drained node waited for', () => {
  const observed = running({ nodes: [node('a'), node('b', { unschedulable: true })] });
  observed.pods = observed.pods.filter(({ metadata }) => metadata.name !== 'chunk-server-b');
  observed.report.status.servers = [{ name: 'gone', state: 'down', draining: true, chunks: 0 }];
  expect([readiness(observed).status, redundancy(observed).status]).toEqual(['True', 'True']);
});
