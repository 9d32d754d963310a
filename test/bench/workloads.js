// The six workloads by which speed is judged.
import { MiB } from '../../dist/base/geometry.js';
import { note } from '../../dist/cli/output.js';
import { median } from './clients.js';
import { timed } from './fio.js';
import { metered, untilDiskIsQuiet } from './usage.js';

const TURN_SECONDS = 2;

const workload = (name, rw, bs, iodepth, overCeph) => ({
  name,
  unit: bs === '4k' ? 'IOPS' : 'MiB/s',
  job: { rw, bs, iodepth },
  /** The ratio to Ceph that Ashlar must reach. */
  overCeph,
});

export const WORKLOADS = [
  workload('4 KiB random write, depth 1', 'randwrite', '4k', 1, 3),
  workload('4 KiB random write, depth 32', 'randwrite', '4k', 32, 5),
  workload('4 KiB random read, depth 1', 'randread', '4k', 1, 2),
  workload('4 KiB random read, depth 32', 'randread', '4k', 32, 2.5),
  workload('1 MiB write, depth 8', 'write', '1m', 8, 1.2),
  workload('1 MiB read, depth 8', 'read', '1m', 8, 0.8),
];

export const sideOf = (report, { job }) => report[job.rw.replace('rand', '')];
export const rateIn = (side, { unit }) => (unit === 'IOPS' ? side.iops : side.bw_bytes / MiB);

export const rateOf = async (target, workload, seconds) =>
  rateIn(sideOf(await timed(target, workload.job, seconds), workload), workload);

/**
 * The mean rate of each subject over short turns that they take in rotation, after one to warm up. A machine's speed
 * drifts by more than the differences that this has to show. A subject is a function from a job's seconds to its rate.
 */
export async function inRotation(subjects, { runs, seconds }) {
  const turns = Math.ceil((runs * seconds) / TURN_SECONDS);
  const rates = subjects.map(() => []);
  for (const subject of subjects) await subject(Math.ceil(seconds / 2));
  for (let turn = 0; turn < turns; turn++)
    for (const [n, subject] of subjects.entries()) rates[n].push(await subject(TURN_SECONDS));
  note(`In turns: ${rates.map((each) => each.map(Math.round).join(', ')).join(' | ')}`);
  return rates.map((each) => each.reduce((sum, rate) => sum + rate) / turns);
}

/** The median of several runs of fio, each made by `run`, and what all of them together cost the machine. */
export async function measure(dir, workload, runs, run) {
  const all = [];
  while (all.length < runs) all.push(await run((work) => metered(dir, work)));
  return summarize(all, workload);
}

/** As `measure` for each target. They take their runs in turns, so that the machine's drift falls on all alike. */
export async function measureInTurns(targets, workload, { runs, seconds }) {
  const all = targets.map(() => []);
  for (let run = 0; run < runs; run++) {
    for (const [n, target] of targets.entries()) {
      await untilDiskIsQuiet(target.dir);
      all[n].push(await metered(target.dir, () => timed(target, workload.job, seconds)));
    }
  }
  return all.map((each) => summarize(each, workload));
}

function summarize(all, workload) {
  const sides = all.map(({ result }) => sideOf(result, workload));
  const sum = (items, field) => items.reduce((total, item) => total + item[field], 0);
  const rates = sides.map((side) => rateIn(side, workload));
  return {
    median: median(rates),
    runs: rates,
    cpuMicrosecondsEach: sum(all, 'cpuMicroseconds') / sum(sides, 'total_ios'),
    diskReadPerByte: sum(all, 'diskReadBytes') / sum(sides, 'io_bytes'),
    diskWrittenPerByte: sum(all, 'diskWrittenBytes') / sum(sides, 'io_bytes'),
  };
}

/** A subject for `inRotation`. */
export const subjectOf = (target, workload) => (seconds) => rateOf(target, workload, seconds);

export const rounded = (value) => Math.round(value).toLocaleString('en');
export const percent = (share) => `${Math.round(share * 100)}%`;
export const labelOf = ({ name, unit }) => `${name} (${unit})`;
