import { setTimeout as sleep } from 'node:timers/promises';
import { BLOCK, CHUNK_BYTES, GiB, MAX_VOLUME_BYTES, MiB, roundUp, TiB } from '../../../dist/base/geometry.js';
import { formatSize } from '../../../dist/base/units.js';
import { table } from '../../../dist/cli/output.js';
import { median } from '../clients.js';
import { fio } from '../fio.js';
import { fillMaps } from '../full-maps.js';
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
async function restart(cluster, storedBytes, markAt) {
  const client = await cluster.connect(VOLUME);
  await cluster.kill(SERVER);
  const began = performance.now();
  const [data] = await Promise.all([client.read(markAt, BLOCK), cluster.start(SERVER)]);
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

const withServer = (dir, size, use) => withCluster(dir, size, { chunkServers: 1, parameters: { replicas: '1' } }, use);

/** Writes `MARK` at the start of each `stride` of a range. */
const mark = (target, offset, size, stride) =>
  fio(target, {
    rw: `write:${stride - BLOCK}`,
    bs: BLOCK,
    iodepth: 128,
    buffer_pattern: '0xa5',
    offset,
    size,
    io_size: (size / stride) * BLOCK,
  });

/** Memory and the time to restart follow the number of extents, so one block in each MiB stands for a full store. */
const written = (dir, size) =>
  withServer(dir, size, async (target, cluster) => {
    const points = [];
    for (const upTo of [GiB, size / 8, size]) {
      const offset = points.at(-1)?.storedBytes ?? 0;
      await mark(target, offset, upTo - offset, MiB);
      points.push(await restart(cluster, upTo, upTo - MiB));
    }
    return points;
  });

/** Of a store that no disk here could hold, only the chunks and their maps are real. */
const mapped = (dir, size) =>
  withServer(dir, size, async (target, cluster) => {
    await mark(target, 0, size, CHUNK_BYTES);
    await cluster.kill(SERVER);
    await fillMaps(cluster.process(SERVER).dataDir);
    await cluster.start(SERVER);
    return restart(cluster, size, size - CHUNK_BYTES);
  });

/**
 * A chunk server's memory and its time to restart, against what it stores. Each slope is taken between the two largest
 * stores of a kind. In those that are written, the journal and the caches, which are bounded, have been filled.
 */
export async function footprint({ newDir, size = 512 * GiB }) {
  const points = await written(newDir(), size);
  const mapsOnly = [];
  const largest = Math.min(32 * roundUp(size, CHUNK_BYTES), MAX_VOLUME_BYTES);
  for (const bytes of [largest / 4, largest]) mapsOnly.push(await mapped(newDir(), bytes));
  const [perTiB, mapsOnlyPerTiB] = [points, mapsOnly].map(slopeOf);
  const row = (label, { residentBytes, restartMs, idleStartMs = restartMs }) => [
    label,
    ...[residentBytes / MiB, restartMs, idleStartMs].map(rounded),
  ];
  return {
    figures: { points, perTiB, mapsOnly, mapsOnlyPerTiB, target: TARGET },
    text: table([
      [
        'Stored',
        `At rest (MiB; target: ${TARGET.bytesPerTiB / MiB} for each TiB)`,
        `Serves again (ms; target: ${TARGET.restartMs})`,
        'Starts with an empty journal (ms)',
      ],
      ...points.map((point) => row(formatSize(point.storedBytes), point)),
      row('Each TiB more', perTiB),
      ...mapsOnly.map((point) => row(`${formatSize(point.storedBytes)}, maps only`, point)),
      row('Each TiB more', mapsOnlyPerTiB),
    ]),
    met:
      [perTiB, mapsOnlyPerTiB].every(({ residentBytes }) => residentBytes <= TARGET.bytesPerTiB) &&
      [...points, ...mapsOnly].every(({ restartMs }) => restartMs <= TARGET.restartMs),
  };
}

function slopeOf(points) {
  const [small, large] = points.slice(-2);
  const perTiB = (field) => ((large[field] - small[field]) * TiB) / (large.storedBytes - small.storedBytes);
  return { residentBytes: perTiB('residentBytes'), restartMs: perTiB('idleStartMs') };
}
