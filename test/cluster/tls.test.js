import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { chunkId, MiB } from '../../dist/base/geometry.js';
import { writeTlsDir } from '../../dist/dev/certificates.js';
import { TcpNetwork } from '../../dist/net/tcp.js';
import { roleOf } from '../../dist/protocol/roles.js';
import { codec } from '../../dist/protocol/wire.js';
import { createAuthority, filesOf, issue } from '../../dist/tls/authority.js';
import { digestOf } from '../../dist/tls/bundle.js';
import { Credentials } from '../../dist/tls/credentials.js';
import { expectContent, expectRefusal, scratchDir, sharedCluster, volumeWith } from './fixtures.js';
import { ashlar, launch, UNLOGGED, until } from './harness.js';
import { loadedVolume, Workload } from './workload.js';

const DAY = 86_400_000;
const EXPIRED = { now: Date.now() - 2 * DAY };
const cluster = sharedCluster({ tls: true, managers: 1, gateways: 2 });

const tlsDir = (name) => join(cluster.dir, 'tls', name);
const fileOf = (name, file) => readFileSync(join(tlsDir(name), file), 'utf8');
const ownAuthority = () => ({ certificate: fileOf('authority', 'tls.crt'), key: fileOf('authority', 'tls.key') });
const processes = () => cluster.file.processes.map(({ name }) => name);
const refusals = (name, reason) => cluster.metric(name, 'ashlar_tls_refusals_total', reason && { reason });
const logOf = (name) => readFileSync(cluster.process(name).logFile, 'utf8');
const overAll = (read) => Promise.all(processes().map(read));

async function filesFor(role, name, { by = ownAuthority(), trusting = [by], ...validity } = {}) {
  const trusted = trusting.map(({ certificate }) => certificate);
  return filesOf(await issue(by, { role, name }, { lifetimeMs: DAY, ...validity }), trusted);
}

async function dirFor(...holder) {
  const dir = scratchDir();
  writeTlsDir(dir, await filesFor(...holder));
  return dir;
}

function identityIn(name) {
  const role = cluster.process(name)?.role ?? 'admin';
  return [role, role === 'gateway' || role === 'chunk-server' ? `node-${name.at(-1)}` : name];
}

/** Repeats `attempt` until the process has counted it, and checks that it has logged that reason. */
async function expectCounted(name, reason, attempt = () => {}) {
  const before = await refusals(name, reason);
  await until(`${name} counts ${reason}`, async () => (await attempt(), (await refusals(name, reason)) > before));
  expect(logOf(name)).toContain(`"reason":"${reason}"`);
}

/** A link from a part that has the given certificate. */
async function dialAs(role, name, address, identity) {
  const credentials = new Credentials(await filesFor(role, name), UNLOGGED);
  const replies = [];
  const link = new TcpNetwork(codec, UNLOGGED, { credentials, roleOf }).dial(address, identity, (m) => replies.push(m));
  onTestFinished(() => [link.close(), credentials.close()]);
  return { link, replies };
}

test('a new authority, and new certificates for all, disturb no I/O', async () => {
  const ring = await loadedVolume(cluster, 'ring', 16 * MiB, { dissemination: 'ring' });
  await cluster.createVolume('rounds', 16 * MiB, { protocol: 'quorum' }, true);
  const client = await cluster.connect('rounds', 'gateway-1');
  const volumes = [ring, { client, load: new Workload(16 * MiB).start(client) }];
  const [old, next] = [ownAuthority(), await createAuthority({ lifetimeMs: 9 * DAY })];
  const install = async (filesFor) => {
    for (const name of [...processes(), 'admin']) writeTlsDir(tlsDir(name), await filesFor(name));
    const digest = (name) => digestOf({ 'ca.crt': fileOf(name, 'ca.crt'), 'tls.crt': fileOf(name, 'tls.crt') });
    const loaded = (name) => cluster.metric(name, 'ashlar_tls_loaded_info', { digest: digest(name) });
    await until('all have loaded them', async () => (await overAll(loaded)).every(Boolean));
    await until('the client has too', () => cluster.tls.bundle.digest === digest('admin'));
    for (const { load } of volumes) await load.progress();
  };
  const trust = (...authorities) =>
    install((name) => ({
      'ca.crt': authorities.map(({ certificate }) => certificate).join(''),
      'tls.crt': fileOf(name, 'tls.crt'),
      'tls.key': fileOf(name, 'tls.key'),
    }));
  const onOld = (name) => cluster.metric(name, 'ashlar_tls_other_authority_connections');

  await trust(old, next);
  await install((name) => filesFor(...identityIn(name), { by: next, trusting: [old, next] }));
  await until('every link has moved', async () => (await overAll(onOld)).every((count) => count === 0));
  await trust(next);
  writeTlsDir(tlsDir('authority'), { 'tls.crt': next.certificate, 'tls.key': next.key });

  for (const { client, load } of volumes) {
    await load.stop();
    await load.verify(client);
    await client.close();
  }
  expect(await overAll((name) => refusals(name))).toEqual(processes().map(() => 0));
  const expiry = await cluster.metric('chunk-0', 'ashlar_tls_certificate_expiry_timestamp_seconds');
  expect(expiry * 1000 - Date.now()).toSatisfy((left) => left > DAY / 2 && left <= DAY);
  expect((await cluster.json('status')).majority).toBe(true);
});

test.each([
  ['no-certificate', () => []],
  [
    'foreign',
    async () => ['--tls-dir', await dirFor('gateway', 'x', { by: await createAuthority({ lifetimeMs: DAY }) })],
  ],
  ['expired', async () => ['--tls-dir', await dirFor('gateway', 'x', EXPIRED)]],
])('a gateway is refused: %s', async (reason, flags) => {
  const [managers, socket] = [cluster.process('manager-0').address, join(scratchDir(), 'nbd')];
  const gateway = launch(['gateway', '--node', 'x', '--managers', managers, '--socket', socket, ...(await flags())]);
  onTestFinished(() => (gateway.child.kill(), gateway.finished));
  await expectCounted('manager-0', reason);
  expect((await cluster.admin.status()).gateways.map(({ node }) => node)).not.toContain('x');
});

test("a process does not start on another's certificate, and a command says what its own lacks", async () => {
  const flags = ['--managers', cluster.process('manager-0').address, '--socket', join(scratchDir(), 'nbd')];
  const started = await ashlar('gateway', '--node', 'x', ...flags, '--tls-dir', tlsDir('gateway-0'));
  expectRefusal(started, 2, /is for gateway "node-0", not gateway "x"/);
  const env = { ASHLAR_ADMIN: cluster.file.admin.join(), ASHLAR_TLS_DIR: tlsDir('gateway-0') };
  expectRefusal(await launch(['volume', 'delete', 'ring'], env).finished, 9, /may not call/);
  expectRefusal(await ashlar('status', '--admin', env.ASHLAR_ADMIN, '--timeout', '1s'), 7, /give --tls-dir/);
});

test("a gateway gets another node's volume neither from the managers nor from a chunk server", async () => {
  const data = Buffer.alloc(MiB, 'private');
  const { id } = await cluster.createVolume('private', MiB);
  await cluster.admin.publishVolume('private', 'node-0');
  const client = await cluster.connect('private');
  await client.write(0, data);
  await expectCounted('manager-0', 'node', () => expect(cluster.connect('private', 'gateway-1')).rejects.toThrow());

  const manager = await dialAs('gateway', 'node-1', cluster.process('manager-0').address, 'manager-0');
  const chunk = chunkId(id, 0);
  await until(
    'it has the layout',
    () => (manager.link.send({ type: 'fetch', chunks: [[chunk, 0]] }), manager.replies[0]),
  );
  const { assignments } = manager.replies[0];
  const [{ layout }] = assignments;
  const server = (await cluster.admin.status()).servers.find((it) => it.id === layout.members[0]);
  const [owner, other] = await Promise.all(
    ['node-0', 'node-1'].map((n) => dialAs('gateway', n, server.address, server.id)),
  );
  const where = { chunk, epoch: layout.epoch, generation: layout.writers[0], committed: 0, request: 1, offset: 0 };
  const read = { type: 'read', ...where, length: 4096 };
  await expectCounted(server.name, 'node', () => other.link.send(read));
  await expectCounted(server.name, 'role', () => other.link.send({ ...read, type: 'pull', committed: [0], since: -1 }));
  await expectCounted(server.name, 'role', () => other.link.send({ type: 'seal', assignments, addresses: {} }));
  await expectCounted('manager-0', 'role', () => manager.link.send({ type: 'log', from: 0, body: {} }));
  await until(
    'the same read is answered for its own node',
    () => (owner.link.send(read), owner.replies[0]?.type === 'data'),
  );
  expect(other.replies).toEqual([]);
  await client.close();
});

test('a replica catches up over TLS, and the cluster reopens after its certificates have expired', async () => {
  const data = Buffer.alloc(2 * MiB, 'kept');
  await cluster.kill('chunk-2');
  await volumeWith(cluster, 'kept', data, { replicas: '2', minReplicas: '1' });
  const client = await cluster.connect('ring');
  await client.write(0, data);
  await client.close();
  await cluster.start('chunk-2');
  await cluster.untilHealth('ring', 'healthy');
  expect(await cluster.metric('chunk-2', 'ashlar_resync_bytes_total')).toBeGreaterThan(0);

  const names = [...processes(), 'admin'];
  const secrets = [...names, 'authority'].map((name) => fileOf(name, 'tls.key').split('\n')[2]);
  const by = await createAuthority({ lifetimeMs: DAY, ...EXPIRED });
  const expired = await Promise.all(names.map((name) => filesFor(...identityIn(name), { by, ...EXPIRED })));
  await cluster.close();
  names.forEach((name, n) => writeTlsDir(tlsDir(name), expired[n]));
  writeTlsDir(tlsDir('authority'), { 'tls.crt': by.certificate, 'tls.key': by.key });
  await cluster.open();
  expect(cluster.file.tlsDir).toBe(tlsDir('admin'));
  await expectContent(cluster, 'kept', data);

  const logs = readdirSync(join(cluster.dir, 'logs')).map((name) => readFileSync(join(cluster.dir, 'logs', name)));
  for (const secret of [...secrets, 'PRIVATE KEY']) expect(logs.join().includes(secret)).toBe(false);
});
