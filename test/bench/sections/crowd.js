import { join } from 'node:path';
import { GiB } from '../../../dist/base/geometry.js';
import { table } from '../../../dist/cli/output.js';
import { fill, nbdTarget, timed, verify } from '../fio.js';
import { NEIGHBOUR_BYTES, Neighbours } from '../neighbours.js';
import { areLow, describePeaks, peaksOf } from '../peaks.js';
import { withFullVolume } from '../systems/ashlar.js';
import { untilDiskIsQuiet } from '../usage.js';
import { inRotation, labelOf, percent, rounded, subjectOf, WORKLOADS } from '../workloads.js';

const TARGET = { share: 0.8, slowestMs: 1000 };
const VOLUMES = 100;
const OTHERS = VOLUMES - 1;
/** The share of their rate that the other volumes must have had, for the figures to count. */
const LEAST_LOAD = 0.9;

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
  const one = await Neighbours.create(plainCluster, 1, OTHERS);
  const many = await Neighbours.create(crowdedCluster, OTHERS, OTHERS);
  const rates = { alone: [], moreData: [], manyVolumes: [], twoVolumes: [], diskAlone: [], diskMoreData: [] };
  for (const workload of WORKLOADS) {
    const on = (target) => subjectOf(target, workload);
    const among = (neighbours, target) => (time) => neighbours.beside(() => on(target)(time));
    const subjects = {
      alone: on(plain),
      moreData: on(large),
      manyVolumes: among(many, crowded),
      twoVolumes: among(one, plain),
      ...(workload.job.rw === 'randread' && {
        diskAlone: on(diskUnder(plainCluster)),
        diskMoreData: on(diskUnder(largeCluster)),
      }),
    };
    // A checkpoint outlasts its turn. The next subject would pay for it, unless that first has neighbours to start.
    const rested = (subject) => async (time) => {
      if (workload.job.rw.endsWith('write')) await untilDiskIsQuiet(plain.dir);
      return subject(time);
    };
    const found = await inRotation(Object.values(subjects).map(rested), length);
    for (const [name, column] of Object.entries(rates)) column.push(found[Object.keys(subjects).indexOf(name)] ?? null);
  }
  return { ...rates, othersWritesPerSecond: many.rate };
}

/** One request at a time on a quiet volume, alone and while another volume is flooded with writes. */
async function besideFlood(busy, cluster, gateway, seconds) {
  await cluster.createVolume(`quiet-${gateway}`, NEIGHBOUR_BYTES);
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
  const { floods, floodsElsewhere, peakBytes, othersWritesPerSecond } = figures;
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
      `The other ${OTHERS} volumes wrote and read ${rounded(othersWritesPerSecond)} blocks a second.`,
      describePeaks('With ten times the data', peakBytes),
      floodTable('On another volume', floods),
      floodTable('At another gateway', floodsElsewhere),
    ].join('\n\n'),
    met:
      areLow(peakBytes) &&
      othersWritesPerSecond >= LEAST_LOAD * OTHERS &&
      shares.flat().every((share) => share >= TARGET.share) &&
      [...floods, ...floodsElsewhere].every(({ slowestMs }) => slowestMs < TARGET.slowestMs),
  };
}
