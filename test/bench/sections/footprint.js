import { setTimeout as sleep } from 'node:timers/promises';
import { BLOCK, GiB, MiB, TiB } from '../../../dist/base/geometry.js';
import { formatSize } from '../../../dist/base/units.js';
import { table } from '../../../dist/cli/output.js';
import { median } from '../clients.js';
import { fio } from '../fio.js';
import { VOLUME, withCluster } from '../systems/ashlar.js';
import { memoryOf } from '../usage.js';
import { rounded } from '../workloads.js';

const TARGET = { bytesPerTiB: 64 * MiB, restartMs: 5000 };
const SERVER = 'chunk-0';
/** Long enough for an idle process to give back what it does not need. */
const REST_MS = 22_000;
const IDLE_STARTS = 5;
const MARK = Buffer.alloc(BLOCK, 0xa5);

async function startMs(cluster) {
  await cluster.kill(SERVER);
  const began = performance.now();
  await cluster.start(SERVER);
  return performance.now() - began;
}

/**
 * Kills the server, and times its start until a client reads from it. How full the journal happens to be then hides the
 * part that grows with the store, so further starts are timed with an empty one.
 */
async function restart(cluster, storedBytes) {
  const client = await cluster.connect(VOLUME);
  await cluster.kill(SERVER);
  const began = performance.now();
  const [data] = await Promise.all([client.read(storedBytes - MiB, BLOCK), cluster.start(SERVER)]);
  const restartMs = performance.now() - began;
  if (!data.equals(MARK)) throw new Error('the last block written did not survive the restart');
  await client.close();
  await sleep(REST_MS);
  const { residentBytes } = memoryOf(cluster.process(SERVER).pid);
  const starts = [];
  while (starts.length < IDLE_STARTS) starts.push(await startMs(cluster));
  await cluster.untilHealth(VOLUME, 'healthy');
  return { storedBytes, restartMs, residentBytes, idleStartMs: median(starts) };
}

/**
 * A chunk server's memory and its time to restart, against what it stores. Both follow the number of extents, so one
 * block in each MiB stands for a full store. The slope is taken between the two larger sizes, at both of which the
 * journal and the caches, which are bounded, have been filled.
 */
export const footprint = ({ newDir, size = 512 * GiB }) =>
  withCluster(newDir(), size, { chunkServers: 1, parameters: { replicas: '1' } }, async (target, cluster) => {
    const points = [];
    for (const upTo of [GiB, size / 8, size]) {
      const offset = points.at(-1)?.storedBytes ?? 0;
      const range = { offset, size: upTo - offset, io_size: ((upTo - offset) / MiB) * BLOCK };
      await fio(target, { rw: `write:${MiB - BLOCK}`, bs: BLOCK, iodepth: 128, buffer_pattern: '0xa5', ...range });
      points.push(await restart(cluster, upTo));
    }
    const perTiB = (field) => ((points[2][field] - points[1][field]) * TiB) / (size - size / 8);
    const slope = { residentBytes: perTiB('residentBytes'), restartMs: perTiB('idleStartMs') };
    const row = (label, { residentBytes, restartMs, idleStartMs = restartMs }) => [
      label,
      ...[residentBytes / MiB, restartMs, idleStartMs].map(rounded),
    ];
    return {
      figures: { points, perTiB: slope, target: TARGET },
      text: table([
        [
          'Stored',
          `At rest (MiB; target: ${TARGET.bytesPerTiB / MiB} for each TiB)`,
          `Serves again (ms; target: ${TARGET.restartMs})`,
          'Starts with an empty journal (ms)',
        ],
        ...points.map((point) => row(formatSize(point.storedBytes), point)),
        row('Each TiB more', slope),
      ]),
      met: slope.residentBytes <= TARGET.bytesPerTiB && points.every(({ restartMs }) => restartMs <= TARGET.restartMs),
    };
  });
