import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { BLOCK, CHUNK_BYTES, GiB, MAX_VOLUME_BYTES, MiB, roundUp, TiB } from '../../../dist/base/geometry.js';
import { formatSize } from '../../../dist/base/units.js';
import { table } from '../../../dist/cli/output.js';
import { median } from '../clients.js';
import { fio, nbdTarget, timed } from '../fio.js';
import { fillMaps } from '../full-maps.js';
import { VOLUME, withCluster } from '../systems/ashlar.js';
import { bytesReadBy, evict, memoryOf } from '../usage.js';
import { rounded } from '../workloads.js';

const TARGET = { bytesPerTiB: 64 * MiB, restartMs: 5000 };
const SERVER = 'chunk-0';
const PARAMETERS = { replicas: '1' };
/** Long enough for an idle process to give back what it does not need. */
const REST_MS = 42_000;
const IDLE_STARTS = 3;
/** How long the load has run at each kill. The journal fills several times, and how full it is then is chance. */
const LOAD_SECONDS = [3, 4, 5];
const MARK = Buffer.alloc(BLOCK, 0xa5);
/** No mark is here, and a store whose maps are filled in has room for it. */
const LAST_WRITE_AT = MiB + BLOCK;
const MARKING = { bs: BLOCK, iodepth: 128, buffer_pattern: '0xa5' };

/**
 * Kills the server just after a write, and empties the page cache. Then times its start until a client has read from
 * it and written to it, and until it says that it is ready.
 */
async function restart(cluster, client, size) {
  const last = randomBytes(BLOCK);
  await client.write(LAST_WRITE_AT, Buffer.from(last));
  await cluster.kill(SERVER);
  await evict(cluster.process(SERVER).dataDir);
  const began = performance.now();
  const elapsed = () => performance.now() - began;
  const use = async () => {
    const data = await client.read(roundUp(size, CHUNK_BYTES) - CHUNK_BYTES, BLOCK);
    if (!data.equals(MARK)) throw new Error('a block did not survive the restart');
    if (!last.equals(await client.read(LAST_WRITE_AT, BLOCK))) throw new Error('the last block written was lost');
    await client.write(LAST_WRITE_AT, randomBytes(BLOCK));
  };
  const [servesMs, readyMs] = await Promise.all([use().then(elapsed), cluster.start(SERVER).then(elapsed)]);
  return { servesMs, readyMs };
}

async function restartUnderLoad(cluster, client, size, seconds) {
  const job = { ...MARKING, rw: 'randwrite', blockalign: MiB, size };
  const [times] = await Promise.all([
    sleep(seconds * 1000).then(() => restart(cluster, client, size)),
    timed(nbdTarget(cluster.uri(VOLUME)), job, seconds + 1),
  ]);
  return times;
}

/** Also until it has read its maps, which it does in the background. */
async function untilAtRest(cluster) {
  const { pid } = cluster.process(SERVER);
  for (let before = -1, now; (now = bytesReadBy(pid)) > before; before = now + MiB) await sleep(1000);
  await sleep(REST_MS);
}

/** The journal hides the part of a restart that grows with the store, so further starts are timed with an empty one. */
async function measure(cluster, storedBytes) {
  const size = Math.min(storedBytes, MAX_VOLUME_BYTES);
  const client = await cluster.connect(VOLUME);
  const [loaded, idle] = [[], []];
  for (const seconds of LOAD_SECONDS) loaded.push(await restartUnderLoad(cluster, client, size, seconds));
  await untilAtRest(cluster);
  const { residentBytes } = memoryOf(cluster.process(SERVER).pid);
  while (idle.length < IDLE_STARTS) idle.push(await restart(cluster, client, size));
  await client.close();
  await cluster.untilHealth(VOLUME, 'healthy');
  return {
    storedBytes,
    residentBytes,
    restartMs: Math.max(...loaded.map(({ servesMs }) => servesMs)),
    idleStartMs: median(idle.map(({ servesMs }) => servesMs)),
    readyMs: Math.max(...loaded.map(({ readyMs }) => readyMs)),
  };
}

const withServer = (dir, size, use) => withCluster(dir, size, { chunkServers: 1, parameters: PARAMETERS }, use);

/** Writes `MARK` at the start of each `stride` of a range. */
const mark = (target, offset, size, stride) =>
  fio(target, { ...MARKING, rw: `write:${stride - BLOCK}`, offset, size, io_size: Math.ceil(size / stride) * BLOCK });

/** Memory follows the number of extents, so one block in each MiB stands for a full store. */
const written = (dir, size) =>
  withServer(dir, size, async (target, cluster) => {
    const points = [];
    for (const upTo of [GiB, size / 8, size]) {
      const offset = points.at(-1)?.storedBytes ?? 0;
      await mark(target, offset, upTo - offset, MiB);
      points.push(await measure(cluster, upTo));
    }
    return points;
  });

/** Of a store that no disk here could hold, only the chunks and their maps are real. */
function mapped(dir, size) {
  const volumeBytes = Math.min(size, MAX_VOLUME_BYTES);
  return withServer(dir, volumeBytes, async (_, cluster) => {
    for (let n = 0; n < size / volumeBytes; n++) {
      const name = n === 0 ? VOLUME : `${VOLUME}-${n}`;
      if (n > 0) await cluster.createVolume(name, volumeBytes, PARAMETERS);
      await mark(nbdTarget(cluster.uri(name)), 0, volumeBytes, CHUNK_BYTES);
    }
    await cluster.kill(SERVER);
    await fillMaps(cluster.process(SERVER).dataDir);
    await cluster.start(SERVER);
    return measure(cluster, size);
  });
}

/**
 * A chunk server's memory and its time to restart, against what it stores. Each slope is taken between the two largest
 * stores of a kind. In those that are written, the journal and the caches, which are bounded, have been filled.
 */
export async function footprint({ newDir, size = 512 * GiB }) {
  const points = await written(newDir(), size);
  const mapsOnly = [];
  const largest = 128 * roundUp(size, CHUNK_BYTES);
  for (const bytes of [largest / 4, largest]) mapsOnly.push(await mapped(newDir(), bytes));
  const [perTiB, mapsOnlyPerTiB] = [points, mapsOnly].map(slopeOf);
  const row = (label, { residentBytes, restartMs, idleStartMs = restartMs, readyMs }) => [
    label,
    ...[residentBytes / MiB, restartMs, idleStartMs].map(rounded),
    readyMs === undefined ? '' : rounded(readyMs),
  ];
  return {
    figures: { points, perTiB, mapsOnly, mapsOnlyPerTiB, target: TARGET },
    text: table([
      [
        'Stored',
        `At rest (MiB; target: ${TARGET.bytesPerTiB / MiB} for each TiB)`,
        `Serves again (ms; target: ${TARGET.restartMs})`,
        'With an empty journal (ms)',
        'Ready (ms)',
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
