import { randomBytes } from 'node:crypto';
import { CHUNK_BYTES, KiB, MiB } from '../../../dist/base/geometry.js';
import { note } from '../../../dist/cli/output.js';
import { latencyMs, steadyRate } from '../clients.js';

const WAYS = ['ring', 'fanout'];
/** Writes go round and round in this much of a chunk. */
const AREA_BYTES = 64 * MiB;

const writer = (client, bytes) => {
  const data = randomBytes(bytes);
  return (n) => client.write((n * bytes) % AREA_BYTES, data);
};

/** The share of the host's link that the writes' own bytes fill. */
const writeShare = async (rig, client, bytes, depth, seconds) =>
  ((await steadyRate(depth, seconds, writer(client, bytes))) * bytes * 8) / rig.linkBits;

function noted(row) {
  note(JSON.stringify(row));
  return row;
}

/** Large writes, with every link shaped. */
export async function ring(rig, { seconds }) {
  await rig.growTo(5);
  rig.shape([rig.gateway, ...rig.servers]);
  const rows = [];
  for (const replicas of ['3', '5']) {
    for (const protocol of ['mirror', 'quorum']) {
      const row = { protocol, replicas: Number(replicas) };
      for (const dissemination of WAYS) {
        row[dissemination] = await rig.withVolume(AREA_BYTES, { protocol, replicas, dissemination }, (client) =>
          writeShare(rig, client, 256 * KiB, 16, seconds),
        );
      }
      rows.push(noted(row));
    }
  }
  return rows;
}

/** What each way costs and gains at each size of write, on `mirror` with every link shaped. */
export async function sizes(rig, { seconds }) {
  await rig.growTo(3);
  rig.shape([rig.gateway, ...rig.servers]);
  const rows = [4 * KiB, 16 * KiB, 64 * KiB, 256 * KiB, MiB].map((bytes) => ({ bytes }));
  for (const dissemination of [...WAYS, 'auto']) {
    await rig.withVolume(AREA_BYTES, { dissemination }, async (client) => {
      for (const row of rows) {
        row[dissemination] = {
          latencyMs: await latencyMs(row.bytes < 256 * KiB ? 31 : 5, writer(client, row.bytes)),
          share: await writeShare(rig, client, row.bytes, row.bytes < 256 * KiB ? 32 : 8, seconds),
        };
      }
    });
  }
  return rows.map(noted);
}

/** Random reads all over a volume. Only the servers' links are shaped, so that one gateway stands for many. */
export async function reads(rig, { seconds }) {
  const [chunks, bytes] = [32, 32 * KiB];
  const contents = Array.from({ length: chunks }, () => randomBytes(bytes));
  const rows = [];
  for (const servers of [2, 4, 6, 8]) {
    await rig.growTo(servers);
    const row = { servers };
    for (const protocol of ['mirror', 'quorum']) {
      const parameters = { protocol, replicas: String(Math.min(servers, 3)) };
      row[protocol] = await rig.withVolume(chunks * CHUNK_BYTES, parameters, async (client) => {
        for (const [chunk, data] of contents.entries()) await client.write(chunk * CHUNK_BYTES, data);
        const lift = rig.shape(rig.servers);
        const before = rig.traffic(rig.gateway).received;
        let asked = 0;
        const rate = await steadyRate(24 * servers, seconds, async () => {
          const chunk = Math.floor(Math.random() * chunks);
          asked += bytes;
          const data = await client.read(chunk * CHUNK_BYTES, bytes);
          if (!data.equals(contents[chunk])) throw new Error(`chunk ${chunk} holds the wrong data`);
        });
        const overhead = (rig.traffic(rig.gateway).received - before) / asked;
        lift();
        return { bytesPerSecond: rate * bytes, share: (rate * bytes * 8) / (servers * rig.linkBits), overhead };
      });
    }
    rows.push(noted(row));
  }
  return rows;
}
