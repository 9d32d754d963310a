// Many volumes of one gateway, each with a client that keeps one request in flight.
import { MiB } from '../../dist/base/geometry.js';
import { fioJobs, nbdTarget, requireChecked, VERIFIED } from './fio.js';

export const VOLUMES = 100;
/** fio takes some tenths of a second to get a hundred clients going, and would count that time. */
export const RAMP = { ramp_time: 1 };
export const WHOLE = { rw: 'write', bs: '1m' };

export const writeAndCheck = async (onAll, job) => requireChecked(await onAll({ ...job, ...VERIFIED }));

/** Makes and fills volumes that hold about `bytes` between them. The result runs a job on each. */
export async function busyVolumes(cluster, bytes) {
  const names = Array.from({ length: VOLUMES }, (_, n) => `busy-${n}`);
  for (const name of names) await cluster.createVolume(name, Math.ceil(bytes / VOLUMES / MiB) * MiB);
  const jobs = names.map((name) => nbdTarget(cluster.uri(name)).job);
  const onAll = (job) => fioJobs({ ...job, iodepth: 1, group_reporting: 1 }, jobs);
  await writeAndCheck(onAll, WHOLE);
  return onAll;
}
