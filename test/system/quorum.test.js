import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { BLOCK, MiB } from '../../src/base/geometry.js';
import { expectBytes, expectRefusal, expectToWait, sharedCluster } from '../cluster/fixtures.js';
import { loadedVolume } from '../cluster/workload.js';

const SIZE = 64 * MiB;
const cluster = sharedCluster({ managers: 1, chunkServers: 5 });

/** The names of the servers that hold a volume of one chunk. */
const holdersOf = async (volume) => (await cluster.admin.getVolume(volume)).placement.map(({ server }) => server);

test.each([
  { replicas: 3, dissemination: 'auto', together: false },
  { replicas: 5, dissemination: 'ring', together: true },
])('$replicas replicas ($dissemination) serve through a killed and a frozen one, and heal', async (setup) => {
  const name = `quorum-${setup.replicas}`;
  const parameters = { protocol: 'quorum', replicas: String(setup.replicas), dissemination: setup.dissemination };
  const { client, load } = await loadedVolume(cluster, name, SIZE, parameters);
  const [killed, frozen] = await holdersOf(name);
  async function settleAt(health) {
    await cluster.untilHealth(name, health);
    await load.progress();
  }

  await cluster.kill(killed);
  await settleAt('degraded');
  if (!setup.together) await cluster.start(killed).then(() => settleAt('healthy'));
  cluster.freeze(frozen);
  await load.progress();
  await settleAt('degraded');
  cluster.thaw(frozen);
  if (setup.together) await cluster.start(killed);
  await settleAt('healthy');
  await load.stop();
  await load.verify(client);

  // Only the two that were away are left to answer.
  const others = (await holdersOf(name)).filter((server) => server !== killed && server !== frozen);
  others.forEach((server) => cluster.freeze(server));
  await load.verify(client).finally(() => others.forEach((server) => cluster.thaw(server)));
  await client.close();
  await cluster.untilHealth(name, 'healthy');
});

test('a write waits for writeQuorum replicas', async () => {
  await cluster.createVolume('all-three', MiB, { protocol: 'quorum', writeQuorum: '3', readQuorum: '1' });
  const client = await cluster.connect('all-three');
  const [server] = await holdersOf('all-three');
  const data = randomBytes(BLOCK);
  cluster.freeze(server);
  const write = client.write(0, data);
  await expectToWait(write, 500).finally(() => cluster.thaw(server));
  await write;
  expectBytes(await client.read(0, BLOCK), data);
  await client.close();
});

test.each([
  [['--read-quorum', 1, '--write-quorum', 2], /readQuorum \+ writeQuorum must be more than replicas/],
  [['--write-quorum', 4], /writeQuorum must be from 1 to replicas \(3\)/],
  [['--shared', '--read-quorum', 1, '--write-quorum', 3], /a shared volume needs majorities/],
])('%j is refused with its rule', async (flags, rule) => {
  expectRefusal(
    await cluster.run('volume', 'create', 'unsafe', '--size', '1Mi', '--protocol', 'quorum', ...flags),
    2,
    rule,
  );
  await expect(cluster.admin.getVolume('unsafe')).rejects.toMatchObject({ code: 'not-found' });
});

test.each(['mirror', 'quorum'])('a %s ring of five brings every write to every replica', async (protocol) => {
  const name = `ring-${protocol}`;
  const written = () =>
    Promise.all([0, 1, 2, 3, 4].map((n) => cluster.metric(`chunk-${n}`, 'ashlar_server_written_bytes_total')));
  await cluster.createVolume(name, SIZE, { protocol, replicas: '5', dissemination: 'ring' });
  const client = await cluster.connect(name);
  const [before, data] = [await written(), randomBytes(8 * MiB)];
  await client.write(0, data);
  expectBytes(await client.read(0, data.length), data);
  const least = async () => Math.min(...(await written()).map((bytes, n) => bytes - before[n]));
  await expect.poll(least, { timeout: 30_000 }).toBeGreaterThanOrEqual(data.length);
  await client.close();
});

test('aborts, retries and rounds are present from zero, by volume, protocol and cause', async () => {
  await cluster.createVolume('unused', MiB, { protocol: 'quorum' });
  const series = [
    ['retries'],
    ['rounds'],
    ...['epoch', 'conflict', 'no-space', 'deadline'].map((cause) => ['aborts', { cause }]),
  ];
  for (const [what, labels] of series) {
    const all = { volume: 'unused', protocol: 'quorum', ...labels };
    expect(await cluster.metric('gateway-0', `ashlar_volume_${what}_total`, all), what).toBe(0);
  }
});
