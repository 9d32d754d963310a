import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { BLOCK, MiB, SECTOR } from '../../src/base/geometry.js';
import { expectBytes, sharedCluster } from './fixtures.js';
import { until } from './harness.js';

const cluster = sharedCluster({ managers: 1, gateways: 2 });

async function openAtBoth(name, parameters) {
  await cluster.createVolume(name, MiB, parameters, true);
  return Promise.all(['gateway-0', 'gateway-1'].map((gateway) => cluster.connect(name, gateway)));
}

/** Overwrites block 0 with `fill` until it is stopped or fails. */
function hammer(client, fill) {
  const writer = { writes: 0, running: true };
  writer.ended = (async () => {
    for (; writer.running; writer.writes++) await client.write(0, Buffer.alloc(BLOCK, fill));
  })().catch((error) => error);
  writer.stop = () => ((writer.running = false), writer.ended);
  return writer;
}

function progress(...writers) {
  const targets = writers.map(({ writes }) => writes + 30);
  return until('every writer makes progress', () => writers.every(({ writes }, n) => writes >= targets[n]));
}

describe.each([
  { protocol: 'mirror', dissemination: 'fanout' },
  { protocol: 'mirror', dissemination: 'ring' },
  { protocol: 'quorum', dissemination: 'auto' },
])('a shared $protocol volume ($dissemination)', (parameters) => {
  const nameOf = (use) => `${use}-${parameters.protocol}-${parameters.dissemination}`;

  test("keeps both gateways' writes to different sectors of one block", async () => {
    const clients = await openAtBoth(nameOf('sectors'), parameters);
    for (let round = 0; round < 10; round++) {
      const data = randomBytes(BLOCK);
      const write = (_, n) => clients[n % 2].write(n * SECTOR, data.subarray(n * SECTOR, (n + 1) * SECTOR));
      await Promise.all(Array.from({ length: BLOCK / SECTOR }, write));
      for (const client of clients) expectBytes(await client.read(0, BLOCK), data);
    }
    await Promise.all(clients.map((client) => client.close()));
  });

  test('starves neither writer of a block, and outlives a gateway killed while it writes', async () => {
    const name = nameOf('contended');
    const [survivor, victim] = await openAtBoth(name, parameters);
    const writers = [hammer(survivor, 'a'), hammer(victim, 'b')];
    await progress(...writers);

    await cluster.kill('gateway-1');
    expect(await writers[1].ended).toMatchObject({ code: 'unavailable' });
    await progress(writers[0]);
    expect(await writers[0].stop()).toBeUndefined();
    const last = Buffer.alloc(BLOCK, 'a');
    expectBytes(await survivor.read(0, BLOCK), last);

    await cluster.start('gateway-1');
    const returned = await cluster.connect(name, 'gateway-1');
    expectBytes(await returned.read(0, BLOCK), last);
    await Promise.all([survivor.close(), returned.close()]);
  });
});
