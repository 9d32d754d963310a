// A `target` is what fio needs to reach a volume: `{ job, env }`.
import { MiB } from '../../dist/base/geometry.js';
import { run } from './programs.js';

export const nbdTarget = (uri) => ({ job: { ioengine: 'nbd', uri } });

/** fio's exit code after a SIGINT, on which it still reports. */
const INTERRUPTED = 128;

const flagsOf = (job) => Object.entries(job).map(([name, value]) => `--${name}=${value}`);

/** Runs one job, and resolves to fio's report of it. `child` is fio itself. */
export const fio = (target, job) => fioJobs({}, [{ ...target.job, ...job }], target.env);

/** As `fio`, for jobs that run side by side. The report is of the first, or of all with `group_reporting`. */
export function fioJobs(common, jobs, env) {
  const each = jobs.flatMap((job) => flagsOf({ name: 'bench', ...job }));
  const running = run('fio', ['--output-format=json', ...flagsOf({ thread: 1, ...common }), ...each], { env });
  const stopped = (error) =>
    running.child.killed && error.code === INTERRUPTED ? error.stdout : Promise.reject(error);
  // The NBD engine prints a line before the report.
  const report = running.catch(stopped).then((output) => JSON.parse(output.slice(output.indexOf('{'))).jobs[0]);
  return Object.assign(report, { child: running.child });
}

/** Each run draws its own offsets, so that it does not find the last run's blocks in a cache. */
export const flatOut = (seconds) => ({ time_based: 1, runtime: seconds, norandommap: 1, randrepeat: 0 });

export const timed = (target, job, seconds) => fio(target, { ...job, ...flatOut(seconds) });

export const fill = (target) => fio(target, { rw: 'write', bs: '1m', iodepth: 8 });

/** Makes a job write checksummed blocks and read them back. fio fails on the first that is wrong. */
export const VERIFIED = { verify: 'crc32c', verify_fatal: 1, verify_state_save: 0 };

/** Throws unless a `VERIFIED` job read back all that it wrote. */
export function requireChecked({ read, write }) {
  if (!(write.io_bytes > 0 && read.io_bytes === write.io_bytes)) {
    throw new Error(`fio wrote ${write.io_bytes} bytes, and checked ${read.io_bytes}`);
  }
}

/** Overwrites the volume in large pieces, then part of it in small ones, and checks each. */
export async function verify(target) {
  for (const job of [
    { rw: 'randwrite', bs: '1m', iodepth: 8 },
    { rw: 'randwrite', bs: '4k', iodepth: 32, io_size: 16 * MiB },
  ]) {
    requireChecked(await fio(target, { ...job, ...VERIFIED }));
  }
}
