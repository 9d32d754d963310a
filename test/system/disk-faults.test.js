import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { BLOCK, MiB } from '../../src/base/geometry.js';
import { damageBlocks, labelledData } from '../cluster/damage.js';
import { expectBytes, expectContent, expectRefusal, ownCluster, volumeWith } from '../cluster/fixtures.js';
import { until } from '../cluster/harness.js';

const SERVERS = ['chunk-0', 'chunk-1', 'chunk-2'];
const data = labelledData(4 * MiB);

/** Damages the blocks listed for each directory, with the cluster stopped so that no cache can hide it. */
async function damage(cluster, blocksByDir) {
  await cluster.close();
  for (const [dir, blocks] of Object.entries(blocksByDir)) damageBlocks(`${cluster.dir}/${dir}`, blocks);
  await cluster.open();
  // Attaching settles any write that the stop cut off from its commit, so that a scrub sees every block.
  await (await cluster.connect('data')).close();
  await cluster.untilHealth('data', 'healthy');
}

test('damaged blocks are repaired by reads and by scrub, and never served', async () => {
  const cluster = await ownCluster({ managers: 1 });
  await volumeWith(cluster, 'data', data);
  // A replica that is evicted as it starts gives up its unsettled writes, and so perhaps a block's one good copy.
  await damage(cluster, {});
  // Each block keeps one good copy, and every server has some bad ones. Only the first four blocks will be read.
  await damage(cluster, { 'chunk-0': [1, 2, 300], 'chunk-1': [2, 3, 600], 'chunk-2': [3, 1, 900] });

  await expectContent(cluster, 'data', data.subarray(0, 4 * BLOCK));
  const repairs = () => Promise.all(SERVERS.map((name) => cluster.metric(name, 'ashlar_repaired_blocks_total')));
  await until('the read has repaired what it found', async () => (await repairs()).some((count) => count >= 2));
  const scrub = await cluster.json('scrub', 'data', '--wait');
  expect(scrub).toMatchObject({ checkedBytes: 3 * data.length, repairedBlocks: scrub.damagedBlocks });
  expect(scrub.damagedBlocks).toSatisfy((count) => count >= 3 && count <= 7);
  expect((await cluster.run('scrub', '--wait')).stdout).toBe('Checked 12 MiB: 0 damaged blocks, 0 repaired.\n');

  await damage(cluster, { 'chunk-0': [700], 'chunk-1': [700], 'chunk-2': [700] });
  expectRefusal(await cluster.run('scrub', '--wait'), 8, 'no good copy');
  const client = await cluster.connect('data');
  await expect(client.read(700 * BLOCK, BLOCK)).rejects.toThrow('error 5');
  await client.write(700 * BLOCK, data.subarray(700 * BLOCK, 701 * BLOCK));
  expectBytes(await client.read(0, data.length), data);

  await cluster.kill('chunk-2');
  await cluster.untilHealth('data', 'degraded');
  expectRefusal(await cluster.run('scrub', '--wait'), 7, 'chunk-2');
});

test('replicas that all lack a block do not keep asking each other for it', async () => {
  const cluster = await ownCluster({ managers: 1 });
  await volumeWith(cluster, 'data', data);
  await damage(cluster, { 'chunk-0': [700], 'chunk-1': [700], 'chunk-2': [700] });
  const client = await cluster.connect('data');
  await expect(client.read(700 * BLOCK, BLOCK)).rejects.toThrow('error 5');
  await sleep(1000);
  for (const name of SERVERS) expect(await cluster.metric(name, 'ashlar_checksum_errors_total')).toBeLessThan(20);
});

test('a paired directory repairs the only replica', async () => {
  const cluster = await ownCluster({
    managers: 1,
    chunkServers: 1,
    paired: true,
    verifyWrites: true,
    scrubRate: '1Gi',
  });
  await volumeWith(cluster, 'data', data, { replicas: '1' });
  await damage(cluster, { 'chunk-0': [1], 'chunk-0-paired': [600] });
  expect(await cluster.json('scrub', '--wait')).toMatchObject({ checkedBytes: data.length });
  // With the other side of each now bad, only the repairs can answer.
  await damage(cluster, { 'chunk-0': [600], 'chunk-0-paired': [1] });
  await expectContent(cluster, 'data', data);
});

test('a full disk gives ENOSPC, keeps its data, and recovers when a volume is deleted or trimmed', async () => {
  const cluster = await ownCluster({ managers: 1, capacity: '128Mi' });
  await volumeWith(cluster, 'spare', randomBytes(16 * MiB));
  await cluster.createVolume('big', 256 * MiB);
  const client = await cluster.connect('big');
  const piece = randomBytes(MiB);
  let end = 0;
  const append = async () => {
    await client.write(end, piece);
    return (end += MiB);
  };
  const fillUp = async () => {
    while (end < 128 * MiB) await append();
  };

  await expect(fillUp()).rejects.toMatchObject({ code: 'no-space' });
  expect(end).toBeGreaterThan(32 * MiB);
  expectBytes(await client.read(end, MiB), Buffer.alloc(MiB));

  await cluster.json('volume', 'delete', 'spare');
  for (let n = 0; n < 8; n++) await until('the delete has made room', append);
  await expect(fillUp()).rejects.toMatchObject({ code: 'no-space' });

  await client.zero(0, 16 * MiB);
  for (let n = 0; n < 8; n++) await until('the trim has made room', append);
  for (let at = 0; at < end; at += MiB)
    expectBytes(await client.read(at, MiB), at < 16 * MiB ? Buffer.alloc(MiB) : piece);
  await cluster.untilHealth('big', 'healthy');
});
