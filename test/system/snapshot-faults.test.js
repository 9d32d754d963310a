import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { BLOCK, MiB } from '../../src/base/geometry.js';
import { expectBytes, expectContent, ownCluster, scratchDir, volumeWith } from '../cluster/fixtures.js';
import { ashlar, until } from '../cluster/harness.js';

const SNAPSHOTS = 6;

test('snapshots are rebuilt and moved with their space shared, scrubbed, and exported offline', async () => {
  const cluster = await ownCluster({ chunkServers: 4, rebuildAfter: '2s' });
  const { admin } = cluster;
  const data = randomBytes(16 * MiB);
  await volumeWith(cluster, 'data', data, { replicas: '2' });
  const spec = await admin.getVolume('data');
  const contents = [];
  for (let n = 0; n < SNAPSHOTS; n++) {
    await until('it is ready', async () => (await admin.createSnapshot('data', `s${n}`)).ready);
    contents.push(Buffer.from(data));
    const client = await cluster.connect('data');
    await client.write(
      n * MiB,
      Buffer.from(data.fill(n + 1, n * MiB, n * MiB + BLOCK).subarray(n * MiB, n * MiB + BLOCK)),
    );
    await client.close();
  }

  const [lost, drained] = spec.placement.map(({ server }) => server);
  const holds = async (name) => (await admin.status()).servers.find((server) => server.name === name).chunks;
  await cluster.kill(lost);
  await until('all is rebuilt', async () => (await holds(lost)) === 0);
  await admin.drainServer(drained, true);
  await until('all has moved', async () => (await holds(drained)) === 0);
  const heirs = await until('the copies are counted', async () => {
    const holding = (await admin.status()).servers.filter(({ chunks }) => chunks > 0);
    return holding.every(({ usedBytes }) => usedBytes >= data.length) && holding;
  });
  expect(heirs.map(({ chunks }) => chunks)).toEqual([SNAPSHOTS + 1, SNAPSHOTS + 1]);
  for (const { usedBytes } of heirs) expect(usedBytes).toBeLessThan(data.length + 2 * SNAPSHOTS * MiB);

  const scrubbed = await cluster.json('scrub', '--wait');
  expect(scrubbed).toMatchObject({ damagedBlocks: 0 });
  expect(scrubbed.checkedBytes).toBeGreaterThan(2 * data.length);
  for (const [n, content] of contents.entries()) {
    await admin.createVolume({ ...spec, name: `r${n}` }, { fromSnapshot: `s${n}` });
    await expectContent(cluster, `r${n}`, content);
  }

  const dirs = heirs.map(({ name }) => cluster.process(name).dataDir);
  await cluster.close();
  const image = join(scratchDir(), 'image');
  const { code, stderr } = await ashlar('recover', 'export', 's2', ...dirs, '--snapshot', '--output', image);
  expect(code, stderr).toBe(0);
  expectBytes(readFileSync(image), contents[2]);
});

test('a snapshot of an unavailable volume waits, and keeps its volume until it is made or deleted', async () => {
  const cluster = await ownCluster({});
  const { admin } = cluster;
  const data = randomBytes(MiB);
  await volumeWith(cluster, 'data', data, { replicas: '1' });
  const spec = await admin.getVolume('data');
  await cluster.kill(spec.placement[0].server);
  expect(await admin.createSnapshot('data', 'late')).toMatchObject({ ready: false });
  await expect(admin.deleteVolume('data')).rejects.toThrow('late is still being made from data');
  await cluster.start(spec.placement[0].server);
  await until('it is ready', async () => (await admin.getSnapshot('late')).ready);
  await admin.deleteVolume('data');
  await admin.createVolume(spec, { fromSnapshot: 'late' });
  await expectContent(cluster, 'data', data);
});
