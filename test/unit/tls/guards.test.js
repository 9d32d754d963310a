import { expect, test } from 'vitest';
import { permits } from '../../../src/chunk-server/guard.js';
import { screen } from '../../../src/manager/guard.js';
import { ROLES } from '../../../src/tls/identity.js';

/** Whether the message goes on, and the reasons counted. */
function judge(guard, role, name) {
  const reasons = [];
  return [Boolean(guard({ role, name, refuse: (reason) => reasons.push(reason) })), ...reasons];
}

const note = { epoch: 5, writers: [3, 4], nodes: ['a', 'b'], volume: 'v' };
const atServer = (message, role, name, held = note) =>
  judge((peer) => permits(peer, message, { get: () => held && { note: held } }), role, name);
const request = (type, fields) => ({ type, chunk: 1, epoch: 5, generation: 3, ...fields });
const HOST_TYPES = ['prewrite', 'read', 'commit', 'probe', 'intend', 'abort', 'map', 'confirm', 'exchange', 'survey'];

test.each([
  ...HOST_TYPES.map((type) => [request(type), 'gateway']),
  [request('prewrite', { forwarded: true }), 'chunk-server'],
  [request('exchange', { generation: 0 }), 'chunk-server'],
  [request('survey', { generation: 0 }), 'chunk-server'],
  [{ type: 'pull', chunk: 1, epoch: 5 }, 'chunk-server'],
  ...['seal', 'open', 'measure', 'scrub'].map((type) => [{ type }, 'manager']),
  [{ type: 'server-news' }, 'nobody'],
])('a chunk server takes %j only from %s', (message, sender) => {
  for (const role of ROLES)
    expect(atServer(message, role, 'a'), role).toEqual(role === sender ? [true] : [false, 'role']);
});

test.each(HOST_TYPES)("a gateway's %s must be for an attachment of its node", (type) => {
  expect(atServer(request(type), 'gateway', 'b')).toEqual([false, 'node']);
  expect(atServer(request(type, { generation: 4 }), 'gateway', 'b')).toEqual([true]);
  expect(atServer(request(type), 'gateway', 'a', { ...note, nodes: undefined })).toEqual([false, 'node']);
  // These reach the replica, which turns them away.
  expect(atServer(request(type, { generation: 9 }), 'gateway', 'c')).toEqual([true, 'node']);
  expect(atServer(request(type, { epoch: 4 }), 'gateway', 'c')).toEqual([true]);
  expect(atServer(request(type), 'gateway', 'c', null)).toEqual([true]);
});

const volumes = new Map([
  [1, { name: 'published', publications: [{ node: 'a' }] }],
  [2, { name: 'free', publications: [] }],
]);
const state = {
  volumes,
  named: (name) => [...volumes.values()].find((volume) => volume.name === name),
  servers: new Map([['s', { name: 's', node: 'a' }]]),
};
const atManager = (message, role, name, open = false) =>
  judge((peer) => screen(message, peer, state, open), role, name);

test.each([
  [{ type: 'log' }, 'manager', false],
  [{ type: 'server-beat', server: 'new', node: 'a' }, 'chunk-server', true],
  [{ type: 'inventory', server: 's' }, 'chunk-server', true],
  [{ type: 'sealed', server: 's' }, 'chunk-server', true],
  [{ type: 'measured' }, 'chunk-server', false],
  [{ type: 'gateway-beat', node: 'a' }, 'gateway', true],
  [{ type: 'describe', node: 'a', name: 'published' }, 'gateway', true],
  [{ type: 'claim', node: 'a', volume: 1 }, 'gateway', true],
  [{ type: 'fetch' }, 'gateway', false],
])('a manager takes %j only from %s', (message, sender, ofNode) => {
  for (const role of ROLES)
    expect(atManager(message, role, 'a'), role).toEqual(role === sender ? [true] : [false, 'role']);
  expect(atManager(message, sender, 'b')).toEqual(ofNode ? [false, 'node'] : [true]);
});

test("a chunk server cannot move another's identity to its own node", () => {
  expect(atManager({ type: 'server-beat', server: 's', node: 'b' }, 'chunk-server', 'b')).toEqual([false, 'node']);
});

test('the manager, not the gateway, says whether unpublished volumes are open', () => {
  const claim = { type: 'claim', node: 'b', volume: 2, publishedOnly: false };
  const peer = { role: 'gateway', name: 'b', refuse() {} };
  expect([false, true].map((open) => screen(claim, peer, state, open).publishedOnly)).toEqual([true, false]);
  expect([false, true].map((open) => atManager(claim, 'gateway', 'b', open))).toEqual([[true, 'node'], [true]]);
  expect(atManager({ ...claim, volume: 1 }, 'gateway', 'b', true)).toEqual([true, 'node']);
});
