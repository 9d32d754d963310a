// The buffers of large requests are used again. One that was given back too early would carry another's data.
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'vitest';
import { MiB } from '../../src/base/geometry.js';
import { expectBytes, ownCluster, scratchDir, volumeWith } from './fixtures.js';
import { ashlar, until } from './harness.js';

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

test('large writes that wait for a frozen replica reach it with their own data', async () => {
  const cluster = await ownCluster({ managers: 1 });
  await cluster.createVolume('data', PIECES * MiB, { protocol: 'quorum' });
  const client = await cluster.connect('data');
  const data = randomBytes(PIECES * MiB);
  const write = (at) => client.write(at, Buffer.from(data.subarray(at, at + MiB)));
  await write(0);
  await cluster.freeze('chunk-2');
  for (let at = MiB; at < data.length; at += MiB) await write(at);
  await cluster.thaw('chunk-2');
  const bytesIn = (name) => cluster.metric('chunk-2', `ashlar_${name}_bytes_total`);
  await until('it has all', async () => (await bytesIn('server_written')) + (await bytesIn('resync')) >= data.length);
  await cluster.untilHealth('data', 'healthy');
  // It has only received them. A write that needs its acknowledgement shows that all before are durable.
  await cluster.kill('chunk-1');
  await write(0);
  await client.close();

  const [{ dataDir }, image] = [cluster.process('chunk-2'), join(scratchDir(), 'image')];
  await cluster.close();
  await ashlar('recover', 'export', 'data', dataDir, '--output', image);
  expectBytes(readFileSync(image), data);
});
