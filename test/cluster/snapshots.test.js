import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { BLOCK, CHUNK_BYTES, MiB } from '../../src/base/geometry.js';
import { expectBytes, expectContent, expectRefusal, sharedCluster, volumeWith } from './fixtures.js';
import { until } from './harness.js';

const cluster = sharedCluster({});

const usedBytes = async () => (await cluster.admin.status()).servers.reduce((sum, { usedBytes }) => sum + usedBytes, 0);

async function overwrite(name, offset, data) {
  const client = await cluster.connect(name);
  await client.write(offset, data);
  await client.close();
}

async function deleteAll() {
  for (const { name } of await cluster.admin.listVolumes()) await cluster.admin.deleteVolume(name);
  for (const { name } of await cluster.admin.listSnapshots()) await cluster.admin.deleteSnapshot(name);
  await until('the space is back', async () => (await usedBytes()) === 0);
}

test('a snapshot copies nothing, its clone outlives it and its source, and deletes give the space back', async () => {
  const data = randomBytes(8 * MiB);
  await volumeWith(cluster, 'data', data);
  await until('the data is counted', async () => (await usedBytes()) >= 3 * data.length);
  expect(await cluster.json('snapshot', 'create', 'data', 'monday')).toMatchObject({ volume: 'data', ready: true });
  const restored = await cluster.json('volume', 'create', 'restored', '--from-snapshot', 'monday', '--size', '2Gi');
  expect(restored).toMatchObject({ fromSnapshot: 'monday', initialised: true, allocatedBytes: data.length });

  await overwrite('data', 0, randomBytes(MiB));
  await expectContent(cluster, 'restored', Buffer.concat([data, Buffer.alloc(MiB)]));
  await until('the overwrite is counted', async () => (await usedBytes()) >= 3 * (data.length + MiB));
  expect(await usedBytes()).toBeLessThan(3 * (data.length + 3 * MiB));
  expect((await cluster.run('snapshot', 'list')).stdout).toMatch(/monday +data +8.* healthy/);

  await cluster.admin.deleteVolume('data');
  await cluster.json('snapshot', 'delete', 'monday');
  await overwrite('restored', CHUNK_BYTES, data);
  await expectContent(cluster, 'restored', data);
  await deleteAll();
});

describe.each([
  ['mirror', false],
  ['quorum', false],
  ['mirror', true],
  ['quorum', true],
])('%s, shared: %s', (protocol, shared) => {
  test('a snapshot under load is one instant across chunks', async () => {
    const places = [0, 1, 2, 3].map((chunk) => chunk * CHUNK_BYTES);
    const spec = await cluster.createVolume('busy', places.length * CHUNK_BYTES, { protocol }, shared);
    const client = await cluster.connect('busy');
    let [acknowledged, running] = [0, true];
    const writing = (async () => {
      for (; running; acknowledged++) {
        const block = Buffer.alloc(BLOCK);
        block.writeUInt32LE(acknowledged + 1);
        await client.write(places[acknowledged % places.length], block);
      }
    })();

    for (const name of ['a', 'b', 'c']) {
      const target = acknowledged + 2 * places.length;
      await until('writes go on', () => acknowledged >= target);
      const before = acknowledged;
      await until('it is ready', async () => (await cluster.admin.createSnapshot('busy', name)).ready);
      const after = acknowledged;
      await cluster.admin.createVolume({ ...spec, name }, { fromSnapshot: name });
      const reader = await cluster.connect(name);
      const counts = await Promise.all(places.map(async (at) => (await reader.read(at, BLOCK)).readUInt32LE()));
      await reader.close();
      const newest = Math.max(...counts);
      expect(counts.toSorted((a, b) => b - a)).toEqual(places.map((_, back) => newest - back));
      expect(newest).toBeGreaterThanOrEqual(before);
      expect(newest).toBeLessThanOrEqual(after + 1);
    }
    running = false;
    await writing;
    await client.close();
    await deleteAll();
  });
});

test('a clone may have another protocol and number of replicas, which can change while it is in use', async () => {
  const data = randomBytes(2 * MiB);
  await volumeWith(cluster, 'source', data);
  await cluster.json('volume', 'create', 'clone', '--from-volume', 'source', '--protocol', 'quorum', '--replicas', 1);
  const copies = async () => (await cluster.admin.getVolume('clone')).placement.filter(({ current }) => current).length;
  expect(await copies()).toBe(1);
  const client = await cluster.connect('clone');
  expect(await cluster.json('volume', 'modify', 'clone', '--replicas', 3)).toMatchObject({ writeQuorum: 2 });
  await client.write(0, data.fill(7, 0, BLOCK).subarray(0, BLOCK));
  await until('it has three copies', async () => (await copies()) === 3);
  await cluster.json('volume', 'modify', 'clone', '--replicas', 2);
  await until('it has two copies', async () => (await copies()) === 2);
  expectBytes(await client.read(0, data.length), data);
  await client.close();
  await deleteAll();
});

test('mistakes are refused with what to change', async () => {
  await Promise.all(['one', 'two'].map((name) => cluster.createVolume(name, 2 * MiB)));
  await cluster.admin.createSnapshot('one', 'taken');
  const cases = [
    [['snapshot', 'create', 'none', 's'], 3, /no volume named "none"/],
    [['snapshot', 'create', 'two', 'taken'], 4, /exists, and is of one/],
    [['snapshot', 'create', 'one', '../s'], 2, /not a snapshot name/],
    [['volume', 'create', 'v', '--from-snapshot', 'none'], 3, /no snapshot named "none"/],
    [['volume', 'create', 'v', '--from-snapshot', 'taken', '--size', '1Mi'], 2, /needs at least 2/],
    [['volume', 'create', 'v', '--from-volume', 'one', '--protocol', 'quorum', '--shared'], 2, /use protocol "mirror"/],
    [['volume', 'create', 'two', '--from-snapshot', 'taken'], 4, /fromSnapshot is ""/],
    [['volume', 'modify', 'one', '--replicas', '4'], 6, /lower replicas or add servers/],
  ];
  for (const [args, code, cause] of cases) expectRefusal(await cluster.run(...args), code, cause);
  await expect(cluster.connect('taken'), 'a snapshot is never attached').rejects.toThrow(/no volume named/);
  await deleteAll();
});
