// Two ends of a link, over real sockets.
import { randomBytes } from 'node:crypto';
import { connect } from 'node:tls';
import { expect, onTestFinished, test } from 'vitest';
import { marks } from '../../../src/base/marks.js';
import { parseAddress } from '../../../src/net/address.js';
import { FIRST_MESSAGE_TYPE } from '../../../src/net/frames.js';
import { TcpNetwork } from '../../../src/net/tcp.js';
import { roleOf } from '../../../src/protocol/roles.js';
import {
  credentialsFor,
  eventually,
  EXPIRED,
  filesFor,
  freeAddress,
  ours,
  recordingLog,
  refused,
  theirs,
} from './rig.js';

const codec = {
  encode: (bytes, header, at) => (header.setUint8(at + 4, FIRST_MESSAGE_TYPE), [bytes]),
  decode: (_, body) => body,
};
const networkOf = (credentials) => new TcpNetwork(codec, recordingLog(), credentials && { credentials, roleOf });
const BOTH = { trusting: [ours, theirs] };

/** The client dials the server as a manager. `at` has what each has received, and the server's way back. */
async function pair(server, client) {
  const [address, at] = [await freeAddress(), { server: [], client: [], back: undefined }];
  const network = networkOf(server);
  network.serve('manager-0', (message, back) => {
    at.server.push(message);
    at.back ??= back;
  });
  await network.listen(address);
  const link = networkOf(client).dial(address, 'manager-0', (message) => at.client.push(message));
  onTestFinished(() => link.close());
  const knock = (read) => eventually(() => (link.send(Buffer.from('knock')), read()));
  return { address, link, at, knock };
}

test('frames of every size arrive whole in both directions, from a known peer', async () => {
  const { link, at } = await pair(await credentialsFor('manager', 'm'), await credentialsFor('gateway', 'a'));
  const sent = [0, 1, 4096, 16384, 16385, 70_000, 4 << 20, 3].map((length) => randomBytes(length));
  for (const message of sent) link.send(message);
  await eventually(() => at.server.length).toBe(sent.length);
  expect(at.back.peer).toMatchObject({ role: 'gateway', name: 'a' });
  for (const message of at.server) at.back.send(message);
  await eventually(() => at.client.length).toBe(sent.length);
  expect(at.client.map((message, n) => message.equals(sent[n]))).not.toContain(false);
});

test("one turn's frames share full records, which are large", async () => {
  const { link, at } = await pair(await credentialsFor('manager', 'm'), await credentialsFor('gateway', 'a'));
  link.send(Buffer.alloc(0));
  await eventually(() => at.server.length).toBe(1);
  const before = link.current.sealedBytes;
  for (let n = 0; n < 1024; n++) link.send(Buffer.alloc(200));
  await eventually(() => at.server.length).toBe(1025);
  // The frames are 256 KiB, and a record adds 22 bytes to nearly 64 KiB. Pings of 78 bytes may have gone too.
  expect((link.current.sealedBytes - before - 256 * 1024 - 5 * 22) % 78).toBe(0);
});

test.each([
  ['no-certificate', () => undefined],
  ['foreign', () => credentialsFor('gateway', 'a', { by: theirs })],
  ['expired', () => credentialsFor('gateway', 'a', EXPIRED)],
  ['role', () => credentialsFor('csi-node', 'a')],
])('a dialer is refused: %s', async (reason, client) => {
  const log = recordingLog();
  const server = await credentialsFor('manager', 'm', {}, log);
  const { at, knock } = await pair(server, await client());
  await knock(() => refused(server)).toEqual([reason]);
  expect(at.server).toEqual([]);
  expect(JSON.parse(log.lines[0])).toMatchObject({ reason, address: '127.0.0.1' });
});

test('a TLS client without a certificate is refused before it is greeted', async () => {
  const server = await credentialsFor('manager', 'm');
  const { address } = await pair(server);
  const socket = connect({ ...parseAddress(address), ca: ours.certificate, checkServerIdentity() {} });
  await new Promise((resolve) => socket.resume().on('error', resolve).on('close', resolve));
  expect([refused(server), socket.bytesRead]).toEqual([['no-certificate'], 0]);
});

test.each([
  ['no-certificate', () => undefined],
  ['foreign', () => credentialsFor('manager', 'm', { by: theirs, ...BOTH })],
  ['expired', () => credentialsFor('manager', 'm', EXPIRED)],
  ['role', () => credentialsFor('chunk-server', 'a')],
])('a process that is dialed as a manager is refused, and told nothing: %s', async (reason, server) => {
  const client = await credentialsFor('gateway', 'a');
  const { at, knock } = await pair(await server(), client);
  await knock(() => client.refusals.counts.get(reason)).toBeGreaterThan(1);
  expect([at.server, refused(client)]).toEqual([[], [reason]]);
});

test('a change of certificates and of authority loses no message, not even on a link that was kept', async () => {
  const [server, client] = [await credentialsFor('manager', 'm'), await credentialsFor('gateway', 'a')];
  const { link, at } = await pair(server, client);
  let [out, back] = [0, 0];
  const talk = setInterval(() => {
    link.send(Buffer.from(`${out++}`));
    at.back?.send(Buffer.from(`${back++}`));
  }, 1);
  onTestFinished(() => clearInterval(talk));
  await eventually(() => at.client.length).toBeGreaterThan(0);
  const first = at.back.connection;
  for (const how of [BOTH, { by: theirs, ...BOTH }]) {
    for (const side of [server, client]) {
      const renewed = marks.get('net.connection-renewed') ?? 0;
      side.replace(await filesFor(side.bundle.identity.role, side.bundle.identity.name, how));
      await eventually(() => marks.get('net.connection-renewed')).toBe(renewed + 1);
    }
  }
  await eventually(() => first.socket.destroyed).toBe(true);
  clearInterval(talk);
  await eventually(() => [new Set(at.server.map(String)).size, new Set(at.client.map(String)).size]).toEqual([
    out,
    back,
  ]);
  expect([refused(server), refused(client)]).toEqual([[], []]);
});

test('an open connection ends when its authority is no longer trusted', async () => {
  const files = await filesFor('manager', 'm', BOTH);
  const server = await credentialsFor('manager', 'm');
  server.replace(files);
  const { at, knock } = await pair(server, await credentialsFor('gateway', 'a', { by: theirs, ...BOTH }));
  await knock(() => at.server.length).toBeGreaterThan(0);
  expect(server.otherAuthorityConnections).toBe(1);
  server.replace({ ...files, 'ca.crt': ours.certificate });
  await eventually(() => [at.back.connection.socket.destroyed, refused(server)]).toEqual([true, ['foreign']]);
});

test('an open connection ends when its certificate expires', async () => {
  const [server, client] = [await credentialsFor('manager', 'm'), await credentialsFor('gateway', 'a')];
  const { at, knock } = await pair(server, client);
  await knock(() => at.server.length).toBeGreaterThan(0);
  const { now } = Date;
  onTestFinished(() => (Date.now = now));
  client.close();
  Date.now = () => now() + 2 * 86_400_000;
  await eventually(() => [at.back.connection.socket.destroyed, refused(server)]).toEqual([true, ['expired']]);
});
