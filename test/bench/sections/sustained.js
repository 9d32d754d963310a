import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { BLOCK, GiB } from '../../../dist/base/geometry.js';
import { table } from '../../../dist/cli/output.js';
import { fill, timed, verify } from '../fio.js';
import { SYSTEMS } from '../systems/all.js';
import { coreSpeedOver, metered } from '../usage.js';
import { percent, rounded, WORKLOADS } from '../workloads.js';

const TARGET_SHARE = 0.8;
const PERIODS = 10;
/** A period is a minute at the default `--seconds`. */
const PERIOD_IN_RUNS = 7.5;

/** The controls, which tell a machine that has slowed from a system that has come to do more for each write. */
async function watch(dir, periodMs) {
  const periods = [];
  while (periods.length < PERIODS) periods.push(await metered(dir, () => coreSpeedOver(periodMs)));
  return periods;
}

async function writeOn(target, logDir, periodMs) {
  await fill(target);
  const log = join(logDir, 'writes');
  const job = { ...WORKLOADS[1].job, write_iops_log: log, per_job_logs: 0, log_avg_msec: periodMs };
  // A second more, so that the last period is logged whole.
  const seconds = Math.ceil((PERIODS * periodMs) / 1000) + 1;
  const [{ result, diskWrittenBytes }, periods] = await Promise.all([
    metered(target.dir, () => timed(target, job, seconds)),
    watch(target.dir, periodMs),
  ]);
  const lines = readFileSync(`${log}_iops.log`, 'utf8').trim().split('\n');
  if (lines.length < PERIODS) throw new Error(`fio logged ${lines.length} periods of ${PERIODS}`);
  const rates = lines.slice(0, PERIODS).map((line) => Number(line.split(',')[1]));
  await verify(target);
  return {
    rates,
    keptShare: Math.min(...rates.slice(1)) / rates[0],
    tailMs: result.write.clat_ns.percentile['99.900000'] / 1e6,
    diskWrittenPerByte: diskWrittenBytes / result.write.io_bytes,
    coreSpeeds: periods.map((it) => it.result / periods[0].result),
    diskWrittenPerByteEach: periods.map((it, n) => it.diskWrittenBytes / (rates[n] * BLOCK * (periodMs / 1000))),
  };
}

const periodsOf = (figures) =>
  table([
    ['Period', ...Array.from({ length: PERIODS }, (_, n) => String(n + 1))],
    ...Object.entries(figures).flatMap(([system, it]) => [
      [`${system}: IOPS`, ...it.rates.map(rounded)],
      ["  control: a core's speed", ...it.coreSpeeds.map(percent)],
      ['  bytes to the disks for one', ...it.diskWrittenPerByteEach.map((bytes) => bytes.toFixed(1))],
    ]),
  ]);

const summaryOf = (figures, periodMs) =>
  table([
    [
      'System',
      `First ${periodMs / 1000} s (IOPS)`,
      `Slowest later period (target: ${percent(TARGET_SHARE)})`,
      "99.9th percentile (ms; target: below Ceph's)",
      'Bytes to the disks for one byte',
    ],
    ...Object.entries(figures).map(([system, it]) => [
      system,
      rounded(it.rates[0]),
      percent(it.keptShare),
      rounded(it.tailMs),
      it.diskWrittenPerByte.toFixed(1),
    ]),
  ]);

/** Ten minutes of 4 KiB random writes at depth 32. */
export async function sustained({ systems, newDir, seconds, size = GiB }) {
  const periodMs = seconds * PERIOD_IN_RUNS * 1000;
  const figures = {};
  for (const system of ['ashlar', ...systems.filter((name) => name === 'ceph')])
    figures[system] = await SYSTEMS[system](newDir(), size, (target) => writeOn(target, newDir(), periodMs));
  const { ashlar, ceph } = figures;
  return {
    figures: { sizeBytes: size, periodMs, ...figures, targetShare: TARGET_SHARE },
    text: `${periodsOf(figures)}\n\n${summaryOf(figures, periodMs)}`,
    met: ashlar.keptShare >= TARGET_SHARE && (!ceph || ashlar.tailMs < ceph.tailMs),
  };
}
