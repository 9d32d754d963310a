// Small reads that come one after another are taken past the event loop, in the client, the gateway and the server.
import { randomBytes } from 'node:crypto';
import { describe, test } from 'vitest';
import { KiB, MiB, SECTOR } from '../../src/base/geometry.js';
import { seededRandom } from '../sim/world.js';
import { expectBytes, expectContent, sharedCluster, volumeWith } from './fixtures.js';

const RUNS = 40;
const READS = 100;

describe.each([
  ['in the clear', {}],
  ['under TLS', { tls: true }],
])('%s', (_, options) => {
  const cluster = sharedCluster({ ...options, managers: 1 });

  test('runs of lone reads are right, as is whatever breaks in on them', async () => {
    const model = randomBytes(8 * MiB);
    await volumeWith(cluster, 'lone', model);
    const client = await cluster.connect('lone');
    const random = seededRandom(1);
    const sectors = (bytes) => Math.floor((random() * bytes) / SECTOR) * SECTOR;
    const range = (mostBytes) => [sectors(model.length - mostBytes), SECTOR + sectors(mostBytes)];
    const read = async ([at, length]) => expectBytes(await client.read(at, length), model.subarray(at, at + length));
    const write = ([at, length]) =>
      client.write(at, model.fill(randomBytes(length), at, at + length).subarray(at, at + length));
    const intruders = [
      () => write(range(4 * KiB)),
      () => write(range(2 * MiB)),
      () => read(range(2 * MiB)),
      () => Promise.all(Array.from({ length: 3000 }, () => read(range(32 * KiB)))),
    ];
    for (let run = 0; run < RUNS; run++) {
      for (let n = 0; n < READS; n++) await read(range(n % 10 === 0 ? 32 * KiB : 4 * KiB));
      await intruders[run % intruders.length]();
    }
    await client.close();
    await expectContent(cluster, 'lone', model);
  });
});
