import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { BLOCK, GiB, MiB } from '../../src/base/geometry.js';
import { expectBytes, expectToWait, sharedCluster } from './fixtures.js';
import { loadedVolume } from './workload.js';

const cluster = sharedCluster();

async function finish(name, client) {
  await cluster.untilHealth(name, 'healthy');
  await client.close();
  await cluster.admin.deleteVolume(name);
}

test.each([
  ['killed', 'kill', 'start'],
  ['frozen', 'freeze', 'thaw'],
])('I/O goes on while a replica is %s, and the replica catches up', async (name, fail, restore) => {
  const { client, load } = await loadedVolume(cluster, name, 3 * GiB);
  await cluster[fail]('chunk-0');
  await load.progress();
  await cluster.untilHealth(name, 'degraded');
  expect((await cluster.run('status')).stdout).toMatch(/Health: +degraded[^]*2 of 3 up \(down: chunk-0\)/);

  await cluster[restore]('chunk-0');
  await cluster.untilHealth(name, 'healthy');
  await load.stop();

  await cluster.kill('chunk-1', 'chunk-2');
  await load.verify(client);
  await cluster.start('chunk-1', 'chunk-2');
  await finish(name, client);
});

// A write tells the replicas of the commits before it. Without one, a window of writes may be unsettled at the kill.
test.each([
  ['settled', 'only what changed', MiB],
  ['unsettled', 'at most a window of writes more', 17 * MiB],
])('a server that was killed with its writes %s copies %s', async (name, _, most) => {
  await cluster.createVolume(name, 64 * MiB);
  const client = await cluster.connect(name);
  await client.write(0, randomBytes(64 * MiB));
  if (name === 'settled') await client.write(0, randomBytes(BLOCK));
  await cluster.kill('chunk-2');
  for (let n = 0; n < 64; n++) await client.write(n * MiB, randomBytes(BLOCK));
  await cluster.start('chunk-2');
  await cluster.untilHealth(name, 'healthy');

  const moved = await cluster.metric('chunk-2', 'ashlar_resync_bytes_total');
  expect(moved).toBeGreaterThanOrEqual(64 * BLOCK);
  expect(moved).toBeLessThan(most);
  await finish(name, client);
});

test('below minReplicas writes wait, or fail at their deadline, and a stale copy is never read', async () => {
  const open = async (name, parameters) => {
    await cluster.createVolume(name, MiB, parameters);
    return cluster.connect(name);
  };
  const [patient, hasty, lenient] = await Promise.all([
    open('patient'),
    open('hasty', { ioDeadline: '5s' }),
    open('lenient', { minReplicas: '1' }),
  ]);
  const [first, second] = [randomBytes(BLOCK), randomBytes(BLOCK)];
  await Promise.all([patient, hasty, lenient].map((client) => client.write(0, first)));

  await cluster.kill('chunk-1', 'chunk-2');
  const waiting = patient.write(BLOCK, second);
  await Promise.all([
    expect(hasty.write(BLOCK, second)).rejects.toThrow('error 5'),
    lenient.write(0, second),
    patient.read(0, BLOCK).then((data) => expectBytes(data, first)),
  ]);
  await expectToWait(waiting, 0);

  // The only copy of `second` goes, and the two that lack it return.
  await cluster.kill('chunk-0');
  await cluster.start('chunk-1', 'chunk-2');
  const reading = lenient.read(0, BLOCK);
  await cluster.untilHealth('lenient', 'unavailable');
  await expectToWait(reading);

  await cluster.start('chunk-0');
  expectBytes(await reading, second);
  await waiting;
  expectBytes(await patient.read(BLOCK, BLOCK), second);
  await cluster.untilHealth('hasty', 'healthy');
  await hasty.write(BLOCK, first);
  expectBytes(await hasty.read(BLOCK, BLOCK), first);
});
