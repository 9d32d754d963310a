import { randomBytes, randomInt } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { BLOCK, GiB, MiB } from '../../../dist/base/geometry.js';
import { table } from '../../../dist/cli/output.js';
import { fill, nbdTarget, timed, verify } from '../fio.js';
import { areLow, describePeaks, peaksOf } from '../peaks.js';
import { withFullVolume } from '../systems/ashlar.js';
import { inRotation, labelOf, percent, rounded, subjectOf, WORKLOADS } from '../workloads.js';

const TARGET = { share: 0.8, slowestMs: 1000 };
const VOLUMES = 100;
const SMALL_BYTES = 16 * MiB;

async function openOthers(cluster) {
  const clients = [];
  while (clients.length < VOLUMES - 1) {
    await cluster.createVolume(`other-${clients.length}`, SMALL_BYTES);
    clients.push(await cluster.connect(`other-${clients.length}`));
  }
  return clients;
}

/** While `work` runs, each of the other volumes writes a block and reads it back once a second. */
async function amongOthers(clients, work) {
  const ended = new AbortController();
  setMaxListeners(VOLUMES, ended.signal);
  const rest = (ms) => sleep(ms, true, { signal: ended.signal }).catch(() => false);
  const use = async (client, n) => {
    for (let wait = (1000 * n) / VOLUMES; await rest(wait); wait = 1000) {
      const [offset, data] = [randomInt(SMALL_BYTES / BLOCK) * BLOCK, randomBytes(BLOCK)];
      await client.write(offset, Buffer.from(data));
      if (!data.equals(await client.read(offset, BLOCK))) throw new Error(`other-${n} read back other data`);
    }
  };
  const [result] = await Promise.all([work().finally(() => ended.abort()), ...clients.map(use)]);
  return result;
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
  const withVolume = (bytes, use) => withFullVolume(newDir(), bytes, {}, use);
  const compare = async (plain, large, crowded, cluster) => {
    const others = await openOthers(cluster);
    const figures = { alone: [], moreData: [], manyVolumes: [] };
    for (const workload of WORKLOADS) {
      const [first, second, third] = [plain, large, crowded].map((target) => subjectOf(target, workload));
      const rates = await inRotation([first, second, (time) => amongOthers(others, () => third(time))], length);
      Object.values(figures).forEach((column, n) => column.push(rates[n]));
    }
    await Promise.all(others.map((client) => client.close()));
    figures.floods = await besideFlood(crowded, cluster, 'gateway-0', seconds);
    for (const target of [{ ...large, job: { ...large.job, size } }, crowded]) await verify(target);
    return figures;
  };
  const figures = await withVolume(10 * size, async (large, its) => ({
    ...(await withVolume(size, (plain) => withVolume(size, (...crowded) => compare(plain, large, ...crowded)))),
    peakBytes: peaksOf(its),
  }));
  figures.floodsElsewhere = await withFullVolume(newDir(), size, { gateways: 2 }, (busy, cluster) =>
    besideFlood(busy, cluster, 'gateway-1', seconds),
  );
  const { alone, manyVolumes, moreData, floods, floodsElsewhere, peakBytes } = figures;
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
        [`Workload (target: ${percent(TARGET.share)})`, 'Alone', 'Ten times the data', `${VOLUMES} volumes`],
        ...WORKLOADS.map((workload, n) => [labelOf(workload), rounded(alone[n]), ...shares[n].map(percent)]),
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
