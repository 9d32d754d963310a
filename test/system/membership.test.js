import { randomBytes } from 'node:crypto';
import { cpSync, existsSync, mkdirSync, renameSync, rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { GiB, MiB } from '../../src/base/geometry.js';
import { expectContent, expectRefusal, ownCluster, volumeWith } from '../cluster/fixtures.js';
import { until } from '../cluster/harness.js';
import { loadedVolume } from '../cluster/workload.js';

const chunksOn = async (cluster, server) =>
  (await cluster.admin.status()).servers.find(({ name }) => name === server).chunks;

test('a new server gets its share, a lost one is rebuilt, and another is drained and removed', async () => {
  const cluster = await ownCluster({ managers: 1, rebuildAfter: '2s' });
  const { client: first, load } = await loadedVolume(cluster, 'data', 10 * GiB);
  await load.stop();
  await first.close();

  await cluster.close();
  await cluster.open({ chunkServers: 5 });
  const client = await cluster.connect('data');
  load.start(client);
  await until('the five servers hold about six chunks each', async () => {
    const { servers, health, resyncingChunks } = await cluster.admin.status();
    return health === 'healthy' && resyncingChunks === 0 && servers.every(({ chunks }) => Math.abs(chunks - 6) <= 2);
  });

  await cluster.kill('chunk-0');
  await until('chunk-0 is rebuilt elsewhere', async () => (await chunksOn(cluster, 'chunk-0')) === 0);
  await cluster.untilHealth('data', 'healthy');

  await cluster.json('server', 'drain', 'chunk-2');
  await cluster.json('server', 'undrain', 'chunk-2');
  await cluster.json('server', 'drain', 'chunk-1');
  await until('chunk-1 is empty', async () => (await chunksOn(cluster, 'chunk-1')) === 0);
  await cluster.kill('chunk-1');
  await Promise.all(['chunk-0', 'chunk-1'].map((name) => cluster.json('server', 'remove', name)));
  expect(await cluster.json('server', 'list')).toMatchObject(
    ['chunk-2', 'chunk-3', 'chunk-4'].map((name) => ({ name, chunks: 10, draining: false })),
  );
  await cluster.untilHealth('data', 'healthy');
  await load.progress();
  await load.stop();

  // What is left has only ever been given data by moves and rebuilds.
  await cluster.kill('chunk-2', 'chunk-3');
  await load.verify(client);
});

test("a missing or foreign directory is refused, and an emptied one is a new server's", async () => {
  const [cluster, other] = await Promise.all([
    ownCluster({ managers: 1 }),
    ownCluster({ managers: 1, chunkServers: 1 }),
  ]);
  await other.close();
  const data = randomBytes(4 * MiB);
  await volumeWith(cluster, 'data', data);
  const [dir, neighbour] = ['chunk-0', 'chunk-1'].map((name) => cluster.process(name).dataDir);
  const idOf = async () =>
    (await cluster.admin.status()).servers.filter(({ name }) => name === 'chunk-0').map(({ id }) => id);
  const [oldId] = await idOf();

  await cluster.close();
  rmSync(dir, { recursive: true });
  cpSync(neighbour, `${neighbour}.copy`, { recursive: true });
  await cluster.open();
  expect(cluster.process('chunk-0').pid).toBe(null);
  await expectContent(cluster, 'data', data);
  expect(cluster.dev.output.stderr).toContain(`${dir} does not exist`);
  expectRefusal(await cluster.run('dev', 'start', 'chunk-0'), 3, `${dir} does not exist`);
  expect(existsSync(dir)).toBe(false);

  for (const [foreign, cause] of [
    [`${neighbour}.copy`, 'chunk-1'],
    [`${other.dir}/chunk-0`, 'belongs to the cluster'],
  ]) {
    renameSync(foreign, dir);
    expectRefusal(await cluster.run('dev', 'start', 'chunk-0'), 5, cause);
    renameSync(dir, foreign);
  }

  mkdirSync(dir);
  await cluster.start('chunk-0');
  await until('the old identity is gone', async () => !(await idOf()).includes(oldId));
  await cluster.untilHealth('data', 'healthy');
  await cluster.kill('chunk-1', 'chunk-2');
  await expectContent(cluster, 'data', data);
});
