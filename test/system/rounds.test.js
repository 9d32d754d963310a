// Shared `quorum` volumes, on real processes.
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { BLOCK, GiB, MiB, SECTOR } from '../../src/base/geometry.js';
import { isLinearizable, SECTORS_PER_BLOCK } from '../sim/linearizability.js';
import { seededRandom } from '../sim/world.js';
import { expectBytes, scratchDir, sharedCluster, wipe } from '../cluster/fixtures.js';
import { ashlar, until } from '../cluster/harness.js';

const cluster = sharedCluster({ gateways: 3 });

async function sharedVolume(name, sizeBytes, gateways) {
  await cluster.createVolume(name, sizeBytes, { protocol: 'quorum' }, true);
  return Promise.all(gateways.map((n) => cluster.connect(name, `gateway-${n}`)));
}

/** Each client reads and writes random sectors of the first block, one request at a time, until `stop`. */
function contend(clients) {
  const history = [];
  const writes = clients.map(() => 0);
  let [clock, running, failure] = [0, true, undefined];
  async function run(client, index) {
    const random = seededRandom(index + 1);
    while (running) {
      const start = ++clock;
      if (random() < 0.4) {
        const data = await client.read(0, BLOCK);
        const values = Array.from({ length: SECTORS_PER_BLOCK }, (_, sector) => data.readUInt32LE(sector * SECTOR));
        history.push({ kind: 'read', start, end: ++clock, first: 0, values });
        continue;
      }
      const first = random() < 0.3 ? 0 : Math.floor(random() * SECTORS_PER_BLOCK);
      const values = new Array(first === 0 ? SECTORS_PER_BLOCK : 1).fill(start);
      await client.write(
        first * SECTOR,
        Buffer.alloc(values.length * SECTOR, Buffer.from(Uint32Array.of(start).buffer)),
      );
      history.push({ kind: 'write', start, end: ++clock, first, values });
      writes[index]++;
    }
  }
  const runs = clients.map((client, index) => run(client, index).catch((error) => (failure ??= error)));
  return {
    async progress() {
      const targets = writes.map((count) => count + 10);
      await until('every gateway gets writes in', () => failure || writes.every((count, i) => count >= targets[i]));
      if (failure) throw failure;
    },
    async stop() {
      running = false;
      await Promise.all(runs);
      if (failure) throw failure;
      return history;
    },
  };
}

test('three gateways that contend for one block are linearizable, and none starves, while servers die', async () => {
  const clients = await sharedVolume('contended', MiB, [0, 1, 2]);
  const load = contend(clients);
  await load.progress();
  for (const server of ['chunk-0', 'chunk-1']) {
    await cluster.kill(server);
    await load.progress();
    await cluster.start(server);
  }
  cluster.freeze('chunk-2');
  await load.progress().finally(() => cluster.thaw('chunk-2'));
  await load.progress();
  expect(isLinearizable(await load.stop())).toBe(true);
  expect(await cluster.metric('gateway-0', 'ashlar_volume_rounds_total', { volume: 'contended' })).toBeGreaterThan(0);
  await Promise.all(clients.map((client) => client.close()));
  await cluster.untilHealth('contended', 'healthy');
});

test('a trim of a large volume frees its data, and another gateway reads zeros', async () => {
  const [one, other] = await sharedVolume('trimmed', 3 * GiB, [0, 1]);
  const data = randomBytes(4 * MiB);
  const at = GiB - data.length / 2;
  await one.write(at, data);
  expectBytes(await other.read(at, data.length), data);
  const allocated = async () => (await cluster.admin.getVolume('trimmed')).allocatedBytes;
  await until('the data is counted', async () => (await allocated()) >= data.length);
  await other.zero(0, 2 * GiB);
  expectBytes(await one.read(at, data.length), Buffer.alloc(data.length));
  await until('only the tuples are left', async () => (await allocated()) <= data.length / 16);
  await Promise.all([one.close(), other.close()]);
});

test('a replaced disk is filled again, and the export takes each block from the replica that is ahead', async () => {
  const [client] = await sharedVolume('exported', 4 * MiB, [0]);
  const data = randomBytes(4 * MiB);
  await client.write(0, data);
  await cluster.kill('chunk-0');
  wipe(cluster.process('chunk-0').dataDir);
  await cluster.start('chunk-0');
  const copied = () => cluster.metric('chunk-0', 'ashlar_resync_bytes_total');
  await until('the new disk has been written', async () => (await copied()) > 0);
  await cluster.untilHealth('exported', 'healthy');
  await cluster.kill('chunk-1');
  await client.write(MiB, data.fill(7, MiB, 2 * MiB).subarray(MiB, 2 * MiB));
  await client.close();

  await cluster.kill('chunk-0', 'chunk-2');
  const image = join(scratchDir(), 'image');
  const dirs = [1, 0].map((n) => cluster.process(`chunk-${n}`).dataDir);
  const { stderr } = await ashlar('recover', 'export', 'exported', '--output', image, ...dirs);
  expect(stderr).not.toMatch(/damaged/);
  expectBytes(readFileSync(image), data);
  await cluster.start('chunk-0', 'chunk-1', 'chunk-2');
  await cluster.untilHealth('exported', 'healthy');
});
