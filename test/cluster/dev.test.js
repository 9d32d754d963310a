import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { MiB, TiB } from '../../src/base/geometry.js';
import { parseAddress } from '../../src/net/address.js';
import { expectContent, expectRefusal, ownCluster, scratchDir, volumeWith } from './fixtures.js';
import { ashlar, isRunning, until } from './harness.js';
import { loadedVolume } from './workload.js';

const pidsOf = (cluster) => cluster.file.processes.map(({ pid }) => pid);

test('after kill -9 of every process in the middle of writes, each acknowledged byte is there', async () => {
  const cluster = await ownCluster();
  const { load } = await loadedVolume(cluster, 'thin', TiB);
  await cluster.crash();
  await expect(load.stop()).rejects.toMatchObject({ code: 'unavailable' });
  expectRefusal(await cluster.run('status'), 7, 'not running');

  await cluster.open();
  const client = await cluster.connect('thin');
  await load.verify(client);
  await load.start(client).progress();
  await load.stop();
  await cluster.untilHealth('thin', 'healthy');
});

test('a cluster in an awkward directory keeps its shape and data, and leaves nothing running', async () => {
  const dir = join(scratchDir(), `it's a "long" path $HOME`, 'x'.repeat(120));
  const cluster = await ownCluster({ managers: 1, chunkServers: 1, capacity: '1Gi' }, dir);
  const data = randomBytes(MiB);
  await volumeWith(cluster, 'kept', data, { replicas: '1' });
  const { nbdSocket } = cluster.process('gateway-0');
  expect(nbdSocket).toMatch(/^[\w./-]+$/);
  expectRefusal(await ashlar('dev', '--dir', dir), 5, 'in use by another `ashlar dev`');

  const before = cluster.process('chunk-0');
  await cluster.kill('chunk-0');
  expect(isRunning(before.pid)).toBe(false);
  expect(cluster.process('chunk-0')).toEqual({ ...before, pid: null });
  const [{ pid }] = await cluster.start('chunk-0');
  expect(cluster.process('chunk-0')).toEqual({ ...before, pid });
  expect(await cluster.start('chunk-0')).toMatchObject([{ pid, notReady: null }]);

  const orphans = pidsOf(cluster);
  cluster.freeze('gateway-0');
  cluster.dev.child.kill('SIGKILL');
  await until('its processes have died with it', () => !orphans.some(isRunning));
  expectRefusal(await ashlar('dev', '--dir', dir, '--managers', '3'), 2, '--managers 1');

  const squatter = createServer((socket) => socket.destroy()).listen(parseAddress(before.address));
  onTestFinished(() => squatter.close());
  await once(squatter, 'listening');
  await cluster.open({ gateways: 2 });
  expect(cluster.file.processes.map(({ name }) => name)).toEqual(['manager-0', 'chunk-0', 'gateway-0', 'gateway-1']);
  expect(cluster.process('gateway-0').nbdSocket).toBe(nbdSocket);
  await expectContent(cluster, 'kept', data);
  expect((await cluster.admin.status()).servers).toMatchObject([{ capacityBytes: 1024 * MiB }]);

  const pids = pidsOf(cluster);
  expect((await cluster.close()).code).toBe(0);
  expect(pids.filter(isRunning)).toEqual([]);
  expect([join(dir, 'cluster.json'), dirname(nbdSocket)].filter(existsSync)).toEqual([]);
});

test('a directory that cannot hold a cluster is refused', async () => {
  const file = join(scratchDir(), 'dev.json');
  writeFileSync(file, '{"name": "something else"}');
  expectRefusal(await ashlar('dev', '--dir', file), 2, `cannot keep a cluster in ${file}`);
  expectRefusal(await ashlar('dev', '--dir', dirname(file)), 2, `${file} was not written by`);
});

test('the tour round-trips a volume and cleans up', async () => {
  const TMPDIR = scratchDir();
  const tour = join(import.meta.dirname, '../../scripts/tour.js');
  const { stdout } = await promisify(execFile)(process.execPath, [tour], { env: { ...process.env, TMPDIR } });
  expect(stdout).toMatch(/every byte matches[^]*healthy[^]*Try it yourself/);
  expect(readdirSync(TMPDIR)).toEqual([]);
});
