import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';

import { describe, expect, test } from 'vitest';
import { BLOCK, CHUNK_BYTES, GiB, MiB, SECTOR, TiB } from '../../src/base/geometry.js';
import { Command, OPTION_MAGIC, Option, REQUEST_MAGIC, u32, u64 } from '../../src/nbd/wire.js';
import { parseAddress } from '../../src/net/address.js';
import { FIRST_MESSAGE_TYPE, HEADER_BYTES, hello } from '../../src/net/frames.js';
import { managerIdentity } from '../../src/protocol/layout/messages.js';
import { seededRandom } from '../sim/world.js';
import { expectBytes, expectContent, expectRefusal, scratchDir, sharedCluster, volumeWith } from './fixtures.js';
import { ashlar, until } from './harness.js';
import { loadedVolume } from './workload.js';

const cluster = sharedCluster({ gateways: 2 });

test('any sector-aligned request is right, within a block and across chunks', async () => {
  await cluster.createVolume('edges', 2 * CHUNK_BYTES);
  const client = await cluster.connect('edges');
  const model = Buffer.alloc(6 * MiB);
  const base = CHUNK_BYTES - model.length / 2;
  const random = seededRandom(1);
  const sectors = (bytes) => Math.floor((random() * bytes) / SECTOR) * SECTOR;
  for (let step = 0; step < 150; step++) {
    const reach = [BLOCK, 64 * BLOCK, model.length / 2][step % 3];
    const at = model.length / 2 - reach + sectors(2 * reach);
    const length = Math.min(SECTOR + sectors(reach), model.length - at);
    const data = random() < 0.25 ? undefined : randomBytes(length);
    await (data ? client.write(base + at, data) : client.zero(base + at, length));
    model.fill(data ?? 0, at, at + length);
    const [from, to] = [Math.max(0, at - BLOCK), Math.min(model.length, at + length + BLOCK)];
    expectBytes(await client.read(base + from, to - from), model.subarray(from, to));
  }
  expectBytes(await client.read(base, model.length), model);
  await client.close();
});

test('writes to the sectors of one block, at once and over two connections, all survive', async () => {
  await cluster.createVolume('sectors', MiB);
  const clients = await Promise.all([cluster.connect('sectors'), cluster.connect('sectors')]);
  const data = randomBytes(4 * BLOCK);
  const write = (_, n) => clients[n % 2].write(n * SECTOR, data.subarray(n * SECTOR, (n + 1) * SECTOR));
  await Promise.all(Array.from({ length: data.length / SECTOR }, write));
  for (const client of clients) expectBytes(await client.read(0, data.length), data);
  await Promise.all(clients.map((client) => client.close()));
});

test("a new volume under a deleted one's name is empty", async () => {
  await volumeWith(cluster, 'reused', randomBytes(MiB));
  await cluster.admin.deleteVolume('reused');
  await cluster.createVolume('reused', MiB);
  await expectContent(cluster, 'reused', Buffer.alloc(MiB));
});

test("a volume's metrics are present from zero, and count its bytes", async () => {
  await cluster.createVolume('counted', TiB);
  const client = await cluster.connect('counted');
  const names = ['written_bytes', 'read_bytes', 'aborts'].map((name) => `ashlar_volume_${name}_total`);
  const counts = () => Promise.all(names.map((name) => cluster.metric('gateway-0', name, { volume: 'counted' })));
  expect(await counts()).toEqual([0, 0, 0]);
  await client.write(TiB - 2 * MiB, randomBytes(2 * MiB));
  await client.read(GiB, 3 * SECTOR);
  expect(await counts()).toEqual([2 * MiB, 3 * SECTOR, 0]);
  await client.close();

  expect(await cluster.metric('chunk-0', 'ashlar_resync_bytes_total')).toBe(0);
  expect(await cluster.metric('manager-0', 'ashlar_server_evictions_total')).toBe(0);
  for (const { metricsUrl } of cluster.file.processes) {
    for (const path of ['/metrics', '/healthz', '/readyz'])
      expect((await fetch(new URL(path, metricsUrl))).status).toBe(200);
  }
});

describe('bad input', () => {
  /** Sends `parts`, and waits for the other side to hang up. */
  async function expectHangUp(target, ...parts) {
    const socket = connect(target).resume();
    await once(socket, 'connect');
    socket.on('error', () => {}).write(Buffer.concat(parts));
    await new Promise((resolve) => socket.once('close', resolve));
  }

  function frame(type, body, length = body.length) {
    const header = Buffer.alloc(HEADER_BYTES);
    header.writeUInt32LE(length, 0);
    header[4] = type;
    header.writeUInt32LE(body.length, HEADER_BYTES - 4);
    return Buffer.concat([header, Buffer.from(body)]);
  }

  test('a request past the end fails alone', async () => {
    await cluster.createVolume('short', MiB);
    const client = await cluster.connect('short');
    const data = randomBytes(2 * BLOCK);
    await expect(client.write(MiB - BLOCK, data)).rejects.toThrow('past the end');
    await expect(client.read(MiB, SECTOR)).rejects.toThrow('past the end');
    await expect(client.zero(2 ** 52, BLOCK)).rejects.toThrow('past the end');
    expectBytes(await client.read(MiB - BLOCK, BLOCK), Buffer.alloc(BLOCK));
    await client.close();
    await expect(cluster.connect('absent')).rejects.toMatchObject({
      code: 'not-found',
      message: expect.stringContaining('absent'),
    });
  });

  test('a malformed or oversized frame ends its own connection, and harms nothing else', async () => {
    const { client, load } = await loadedVolume(cluster, 'bystander', 2 * GiB);
    const before = cluster.file;
    const junk = Buffer.alloc(1000, 'junk');
    const { id } = (await cluster.admin.status()).servers.find(({ name }) => name === 'chunk-0');

    for (const [name, identity] of [
      ['manager-0', managerIdentity(0)],
      ['chunk-0', id],
    ]) {
      const { address, logFile } = cluster.process(name);
      for (const [cause, ...parts] of [
        ['does not speak', junk],
        ['somebody else', hello('somebody else')],
        ['over the limit', hello(identity), frame(FIRST_MESSAGE_TYPE, '', 2 ** 32 - 1)],
        ['no type 200', hello(identity), frame(200, '')],
        ['not JSON', hello(identity), frame(FIRST_MESSAGE_TYPE, '{"type":')],
        ['assignments', hello(identity), frame(FIRST_MESSAGE_TYPE, '{"type":"seal","assignments":7}')],
      ]) {
        await expectHangUp(parseAddress(address), ...parts);
        expect(readFileSync(logFile, 'utf8')).toContain(cause);
      }
    }
    await expectHangUp(parseAddress(before.admin[0]), junk);
    await expectHangUp({ host: '127.0.0.1', port: new URL(before.processes[0].metricsUrl).port }, junk);

    const nbd = { path: cluster.process('gateway-0').nbdSocket };
    const name = Buffer.from('bystander');
    const opened = [u32(3), OPTION_MAGIC, u32(Option.exportName), u32(name.length), name];
    await expectHangUp(nbd, junk);
    await expectHangUp(nbd, u32(3), OPTION_MAGIC, u32(Option.go), u32(2 ** 32 - 1));
    await expectHangUp(nbd, ...opened, junk);
    await expectHangUp(nbd, ...opened, u32(REQUEST_MAGIC), u32(Command.write), u64(1), u64(0), u32(2 ** 31));

    await load.progress();
    await load.stop();
    await load.verify(client);
    await client.close();
    expect(cluster.file).toEqual(before);
  });

  test('a port, socket or directory in use is refused, and its owner goes on', async () => {
    const [chunk, manager, gateway] = ['chunk-0', 'manager-0', 'gateway-0'].map((name) => cluster.process(name));
    const managers = cluster.file.processes.flatMap(({ role, address }) => (role === 'manager' ? address : [])).join();
    const any = '127.0.0.1:0';
    const chunkServer = ['chunk-server', '--name', 'extra', '--node', 'extra', '--managers', managers];
    const secondManager = ['manager', '--id', 0, '--peers', managers, '--admin-listen', any];
    const attempts = [
      [chunk.address, ...chunkServer, '--listen', chunk.address, '--data-dir', scratchDir()],
      [chunk.dataDir, ...chunkServer, '--listen', any, '--data-dir', chunk.dataDir],
      [manager.address, ...secondManager, '--listen', manager.address, '--data-dir', scratchDir()],
      [manager.dataDir, ...secondManager, '--listen', any, '--data-dir', manager.dataDir],
      [gateway.nbdSocket, 'gateway', '--node', 'extra', '--managers', managers, '--socket', gateway.nbdSocket],
    ];
    await Promise.all(attempts.map(async ([taken, ...args]) => expectRefusal(await ashlar(...args), 5, taken)));

    const data = randomBytes(BLOCK);
    await volumeWith(cluster, 'after', data);
    await expectContent(cluster, 'after', data);
    const { servers, gateways } = await cluster.admin.status();
    expect([...servers, ...gateways].map(({ node }) => node)).not.toContain('extra');
  });
});

describe('a second gateway', () => {
  const takeOver = (volume) => until('the second gateway gets the volume', () => cluster.connect(volume, 'gateway-1'));

  test('is refused while the first has a client, and gets the volume once it has none', async () => {
    const { client, load } = await loadedVolume(cluster, 'handed', 2 * GiB);
    const refusal = { code: 'in-use', message: expect.stringContaining('node-0') };
    await expect(cluster.connect('handed', 'gateway-1')).rejects.toMatchObject(refusal);
    await load.progress();
    await load.stop();
    await client.close();

    const second = await cluster.connect('handed', 'gateway-1');
    await load.verify(second);
    await second.close();
  });

  test('takes over from a dead one', async () => {
    const { load } = await loadedVolume(cluster, 'orphaned', 2 * GiB);
    await cluster.kill('gateway-0');
    await expect(load.stop()).rejects.toMatchObject({ code: 'unavailable' });
    const second = await takeOver('orphaned');
    await load.verify(second);
    await second.close();
    await cluster.start('gateway-0');
  });

  test('takes over from a frozen one, which is fenced', async () => {
    await cluster.createVolume('fenced', 2 * GiB);
    const first = await cluster.connect('fenced');
    const [old, late, fresh] = ['old', 'late', 'fresh'].map((text) => Buffer.alloc(BLOCK, text));
    for (const offset of [0, GiB]) await first.write(offset, old);
    cluster.freeze('gateway-0');
    // These wait in the frozen gateway's socket. The second chunk is one that the new writer never touches.
    const stale = Promise.allSettled([first.write(0, late), first.write(GiB, late), first.read(0, BLOCK)]);

    const second = await takeOver('fenced');
    await second.write(0, fresh);
    cluster.thaw('gateway-0');
    expect((await stale).map(({ status }) => status)).toEqual(['rejected', 'rejected', 'rejected']);
    expectBytes(await second.read(0, BLOCK), fresh);
    expectBytes(await second.read(GiB, BLOCK), old);
    await second.close();
  });
});
