import { randomBytes, randomInt } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { BLOCK, GiB, MiB } from '../../../dist/base/geometry.js';
import { table } from '../../../dist/cli/output.js';
import { fill, nbdTarget, timed, verify } from '../fio.js';
import { areLow, describePeaks, peaksOf } from '../peaks.js';
import { withFullVolume } from '../systems/ashlar.js';
import { inRotation, labelOf, percent, rounded, subjectOf, WORKLOADS } from '../workloads.js';

const TARGET = { share: 0.8, slowestMs: 1000 };
const VOLUMES = 100;
const OTHERS = VOLUMES - 1;
const SMALL_BYTES = 16 * MiB;

async function openOthers(cluster, count) {
  const clients = [];
  while (clients.length < count) {
    await cluster.createVolume(`other-${clients.length}`, SMALL_BYTES);
    clients.push(await cluster.connect(`other-${clients.length}`));
  }
  return clients;
}

/** While `work` runs, 99 users each write a block and read it back once a second. They share these clients evenly. */
async function amongOthers(clients, work) {
  const ended = new AbortController();
  setMaxListeners(VOLUMES, ended.signal);
  const rest = (ms) => sleep(ms, true, { signal: ended.signal }).catch(() => false);
  const blocksEach = Math.floor(SMALL_BYTES / BLOCK / OTHERS);
  const use = async (_, n) => {
    const client = clients[n % clients.length];
    for (let wait = (1000 * n) / VOLUMES; await rest(wait); wait = 1000) {
      const [offset, data] = [(n * blocksEach + randomInt(blocksEach)) * BLOCK, randomBytes(BLOCK)];
      await client.write(offset, Buffer.from(data));
      if (!data.equals(await client.read(offset, BLOCK))) throw new Error(`user ${n} read back other data`);
    }
  };
  const [result] = await Promise.all([work().finally(() => ended.abort()), ...Array.from({ length: OTHERS }, use)]);
  return result;
}

/** A target for reads that go straight to the files which hold a cluster's data. */
function diskUnder(cluster) {
  const files = [0, 1, 2].map((n) => join(cluster.process(`chunk-${n}`).dataDir, 'data-0').replaceAll(':', '\\:'));
  return { job: { ioengine: 'libaio', direct: 1, allow_file_create: 0, filename: files.join(':') } };
}

/**
 * Each workload's rate on the volumes of three clusters, each given as `[target, cluster]`. Two controls tell Ashlar's
 * part in a loss from the machine's: the other users all on one volume, and the disk without Ashlar.
 */
async function ratesOf([plain, plainCluster], [large, largeCluster], [crowded, crowdedCluster], length) {
  const [one, many] = [await openOthers(plainCluster, 1), await openOthers(crowdedCluster, OTHERS)];
  const rates = { alone: [], moreData: [], manyVolumes: [], twoVolumes: [], diskAlone: [], diskMoreData: [] };
  for (const workload of WORKLOADS) {
    const on = (target) => subjectOf(target, workload);
    const among = (clients, target) => (time) => amongOthers(clients, () => on(target)(time));
    const disks = workload.job.rw === 'randread' ? [plainCluster, largeCluster].map(diskUnder) : [];
    const subjects = [on(plain), on(large), among(many, crowded), among(one, plain), ...disks.map(on)];
    const found = await inRotation(subjects, length);
    Object.values(rates).forEach((column, n) => column.push(found[n] ?? null));
  }
  await Promise.all([...one, ...many].map((client) => client.close()));
  return rates;
}

/** One request at a time on a quiet volume, alone and while another volume is flooded with writes. */
async function besideFlood(busy, cluster, gateway, seconds) {
  await cluster.createVolume(`quiet-${gateway}`, SMALL_BYTES);
  const quiet = nbdTarget(cluster.uri(`quiet-${gateway}`, gateway));
  await fill(quiet);
  const probe = async () => {
    const { read, write } = await timed(quiet, { rw: 'randrw', bs: '4k', iodepth: 1 }, seconds);
    return { iops: read.iops + write.iops, slowestMs: Math.max(read.lat_ns.max, write.lat_ns.max) / 1e6 };
  };
  const rows = [{ flood: 'none', ...(await probe()) }];
  for (const bs of ['4k', '1m']) {
    const [beside] = await Promise.all([probe(), timed(busy, { rw: 'randwrite', bs, iodepth: 128 }, seconds + 1)]);
    rows.push({ flood: `${bs} writes, depth 128`, ...beside });
  }
  return rows;
}

/** The six workloads with ten times the data and with 100 volumes in use, and whether a busy volume starves another. */
export async function crowd({ newDir, runs, seconds, size = GiB }) {
  const length = { runs, seconds: Math.ceil(seconds / 2) };
  const withVolume = (bytes, use) => withFullVolume(newDir(), bytes, {}, (...both) => use(both));
  const compare = async (plain, large, crowded) => {
    const rates = await ratesOf(plain, large, crowded, length);
    const floods = await besideFlood(...crowded, 'gateway-0', seconds);
    for (const target of [{ ...large[0], job: { ...large[0].job, size } }, crowded[0]]) await verify(target);
    return { ...rates, floods, peakBytes: peaksOf(large[1]) };
  };
  const figures = await withVolume(10 * size, (large) =>
    withVolume(size, (plain) => withVolume(size, (crowded) => compare(plain, large, crowded))),
  );
  figures.floodsElsewhere = await withFullVolume(newDir(), size, { gateways: 2 }, (busy, cluster) =>
    besideFlood(busy, cluster, 'gateway-1', seconds),
  );
  const { alone, manyVolumes, moreData, twoVolumes, diskAlone, diskMoreData } = figures;
  const { floods, floodsElsewhere, peakBytes } = figures;
  const floodTable = (title, rows) =>
    table([
      [title, 'A quiet one (IOPS)', `Its slowest request (ms; target: under ${TARGET.slowestMs})`],
      ...rows.map(({ flood, iops, slowestMs }) => [flood, rounded(iops), rounded(slowestMs)]),
    ]);
  const shares = alone.map((rate, n) => [moreData[n] / rate, manyVolumes[n] / rate]);
  return {
    figures: { sizeBytes: size, ...figures, target: TARGET },
    text: [
      table([
        [
          `Workload (target: ${percent(TARGET.share)})`,
          'Alone',
          'Ten times the data',
          `${VOLUMES} volumes`,
          'Control: the disk, with ten times the data',
          'Control: the same users on two volumes',
        ],
        ...WORKLOADS.map((workload, n) => [
          labelOf(workload),
          rounded(alone[n]),
          ...shares[n].map(percent),
          diskAlone[n] ? percent(diskMoreData[n] / diskAlone[n]) : '',
          percent(twoVolumes[n] / alone[n]),
        ]),
      ]),
      describePeaks('With ten times the data', peakBytes),
      floodTable('On another volume', floods),
      floodTable('At another gateway', floodsElsewhere),
    ].join('\n\n'),
    met:
      areLow(peakBytes) &&
      shares.flat().every((share) => share >= TARGET.share) &&
      [...floods, ...floodsElsewhere].every(({ slowestMs }) => slowestMs < TARGET.slowestMs),
  };
}
