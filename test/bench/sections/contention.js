import { BLOCK, MiB } from '../../../dist/base/geometry.js';
import { table } from '../../../dist/cli/output.js';
import { requireMetric, withCluster } from '../systems/ashlar.js';

const WRITERS = [1, 2, 4, 8];

async function contend(cluster, protocol, writers, seconds) {
  const volume = `${protocol}-${writers}`;
  await cluster.createVolume(volume, MiB, { protocol }, true);
  const gateways = Array.from({ length: writers }, (_, n) => `gateway-${n}`);
  const clients = await Promise.all(gateways.map((gateway) => cluster.connect(volume, gateway)));
  async function conflicts() {
    const labels = { volume, cause: 'conflict' };
    const counts = gateways.map((gateway) => requireMetric(cluster, gateway, 'ashlar_volume_aborts_total', labels));
    return (await Promise.all(counts)).reduce((a, b) => a + b);
  }

  const started = performance.now();
  let longestMs = 0;
  const counts = await Promise.all(
    clients.map(async (client, n) => {
      const data = Buffer.alloc(BLOCK, n + 1);
      let count = 0;
      for (let at = started; at < started + seconds * 1000; at = performance.now(), count++) {
        await client.write(0, data);
        longestMs = Math.max(longestMs, performance.now() - at);
      }
      return count;
    }),
  );
  const writes = counts.reduce((a, b) => a + b);
  const writesPerSecond = (writes * 1000) / (performance.now() - started);
  const aborts = await conflicts();
  await Promise.all(clients.map((client) => client.close()));
  return { protocol, writers, counts, writesPerSecond, abortRate: aborts / (aborts + writes), longestMs };
}

/** Writers on gateways of their own overwrite one block, each as fast as it can, one write at a time. */
export const contention = ({ newDir, seconds }) =>
  withCluster(newDir(), MiB, { gateways: WRITERS.at(-1) }, async (_, cluster) => {
    const rows = [];
    for (const protocol of ['mirror', 'quorum']) {
      for (const writers of WRITERS) rows.push(await contend(cluster, protocol, writers, seconds / 2));
    }
    return {
      figures: { rows },
      text: table([
        ['Protocol', 'Writers', 'Writes/s', 'Attempts aborted', 'Fewest/most writes', 'Longest write (ms)'],
        ...rows.map(({ protocol, writers, counts, writesPerSecond, abortRate, longestMs }) => [
          protocol,
          writers,
          Math.round(writesPerSecond),
          `${(abortRate * 100).toFixed(1)}%`,
          `${Math.min(...counts)}/${Math.max(...counts)}`,
          Math.round(longestMs),
        ]),
      ]),
    };
  });
