// The buffers of large reads are used again. One that was given back too early would carry another read's data.
import { randomBytes } from 'node:crypto';
import { test } from 'vitest';
import { MiB } from '../../src/base/geometry.js';
import { expectBytes, ownCluster, volumeWith } from './fixtures.js';

const PIECES = 24;

test.for([{}, { tls: true }])('many large reads at once each get their own data, with %j', async (options) => {
  const cluster = await ownCluster({ managers: 1, ...options });
  const data = randomBytes(PIECES * MiB);
  await volumeWith(cluster, 'data', data);
  const clients = await Promise.all([0, 1].map(() => cluster.connect('data')));
  const lane = async (client, first) => {
    for (let n = first; n < first + 8; n++) {
      const offset = (n % PIECES) * MiB;
      expectBytes(await client.read(offset, MiB), data.subarray(offset, offset + MiB));
    }
  };
  await Promise.all(clients.flatMap((client) => Array.from({ length: 12 }, (_, n) => lane(client, 2 * n))));
  await Promise.all(clients.map((client) => client.close()));
});
