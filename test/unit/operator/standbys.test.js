import { expect, test } from 'vitest';
import { crowdedStandbys } from '../../../src/operator/standbys.js';
import { node } from './fixtures.js';

const pod = (name, nodeName, { owner = 'one', ready = true, ...spec } = {}) => ({
  metadata: {
    name,
    creationTimestamp: name === 'young' ? '2026-01-02T00:00:00Z' : '2026-01-01T00:00:00Z',
    labels: { 'app.kubernetes.io/component': 'operator' },
    ownerReferences: [{ uid: owner }],
  },
  spec: { nodeName, ...spec },
  status: { conditions: [{ type: 'Ready', status: ready ? 'True' : 'False' }] },
});
const deleted = (young, other = node('b')) =>
  crowdedStandbys([young, pod('old', 'a')], [node('a'), other]).map(({ metadata }) => metadata.name);
const tainted = node('b', { taints: [{ key: 'control-plane', effect: 'NoSchedule' }] });

test('of two pods on one node, the younger goes once another node could take it', () => {
  expect(deleted(pod('young', 'a'))).toEqual(['young']);
  expect(deleted(pod('young', 'a', { tolerations: [{ operator: 'Exists' }] }), tainted)).toEqual(['young']);
});

test.each([
  ['they are on two nodes', pod('young', 'b')],
  ['one is not ready', pod('young', 'a', { ready: false })],
  ['a rollout is replacing one', pod('young', 'a', { owner: 'two' })],
  ['the other node is down', pod('young', 'a'), node('b', { ready: false })],
  ['the other node is cordoned', pod('young', 'a'), node('b', { unschedulable: true })],
  ['the other node is tainted', pod('young', 'a'), tainted],
  ['the other node is not selected', pod('young', 'a', { nodeSelector: { trusted: 'yes' } })],
])('neither goes while %s', (_, young, other) => expect(deleted(young, other)).toEqual([]));
