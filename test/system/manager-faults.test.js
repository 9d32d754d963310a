import { expect, test } from 'vitest';
import { GiB, MiB } from '../../src/base/geometry.js';
import { expectRefusal, ownCluster, wipe } from '../cluster/fixtures.js';
import { until } from '../cluster/harness.js';
import { loadedVolume } from '../cluster/workload.js';

const volumeNames = async (cluster) => (await cluster.admin.listVolumes()).map(({ name }) => name).sort();

const untilInView = (cluster, count) =>
  until(`${count} managers are in the view`, async () => {
    const { majority, managers } = await cluster.admin.status();
    return majority && managers.filter(({ inView }) => inView).length === count;
  });

test('a minority changes nothing, and I/O goes on with every manager dead', async () => {
  const cluster = await ownCluster();
  const { client, load } = await loadedVolume(cluster, 'data', 2 * GiB);
  await cluster.createVolume('idle', MiB);

  await cluster.kill('manager-1', 'manager-2');
  await until('the last manager knows it is alone', async () => !(await cluster.admin.status()).majority);
  const [status, ...changes] = await Promise.all([
    cluster.run('status', '--json'),
    cluster.run('volume', 'create', 'never', '--size', '1Mi', '--timeout', '1s'),
    cluster.run('volume', 'delete', 'idle', '--timeout', '1s'),
  ]);
  expectRefusal(status, 7, 'no majority');
  expect(JSON.parse(status.stdout).majority).toBe(false);
  for (const change of changes) expectRefusal(change, 7, 'no manager could answer');

  await cluster.kill('manager-0');
  for (const name of ['chunk-0', 'chunk-1', 'chunk-2']) {
    const readiness = new URL('/readyz', cluster.process(name).metricsUrl);
    await until(`${name}'s lease has run out`, async () => (await fetch(readiness)).status === 503);
  }
  await load.progress();

  expect(await cluster.start('manager-0')).toMatchObject([{ notReady: expect.any(String) }]);
  await cluster.start('manager-1', 'manager-2');
  await load.progress();
  await load.stop();
  await load.verify(client);
  expect(await volumeNames(cluster)).toEqual(['data', 'idle']);
  await cluster.untilHealth('data', 'healthy');
});

test('five managers outlast two failures, and one that lost its disk rejoins and counts again', async () => {
  const cluster = await ownCluster({ managers: 5, chunkServers: 1 });
  const create = (name) => cluster.createVolume(name, MiB, { replicas: '1' });
  const { clusterId } = await cluster.admin.status();
  await create('a');

  await cluster.kill('manager-0');
  cluster.freeze('manager-1');
  await create('b');
  await untilInView(cluster, 3);

  wipe(cluster.process('manager-0').dataDir);
  cluster.thaw('manager-1');
  await cluster.start('manager-0');
  await untilInView(cluster, 5);

  await cluster.kill('manager-3', 'manager-4');
  await create('c');
  const wiped = ['--admin', cluster.file.admin[0]];
  expect(await cluster.json('status', ...wiped)).toMatchObject({ clusterId, majority: true });
  expect((await cluster.json('volume', 'list', ...wiped)).map(({ name }) => name)).toEqual(['a', 'b', 'c']);
});
