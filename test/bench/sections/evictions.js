import { GiB } from '../../../dist/base/geometry.js';
import { formatSize } from '../../../dist/base/units.js';
import { nbdTarget, timed, verify } from '../fio.js';
import { requireMetric, withCluster } from '../systems/ashlar.js';

const JOBS = [
  { rw: 'write', bs: '1m', iodepth: 32 },
  { rw: 'randwrite', bs: '4k', iodepth: 128 },
  { rw: 'randrw', bs: '64k', iodepth: 32 },
];

/** Whether a healthy cluster takes a busy server for a dead one, with three volumes driven flat out at once. */
export const evictions = ({ newDir, runs, seconds, size = GiB }) =>
  withCluster(newDir(), size, {}, async (target, cluster) => {
    const drive = async (job, n) => {
      await cluster.createVolume(`load-${n}`, size);
      return timed(nbdTarget(cluster.uri(`load-${n}`)), job, runs * seconds);
    };
    const reports = await Promise.all(JOBS.map(drive));
    const bytes = reports.reduce((sum, { read, write }) => sum + read.io_bytes + write.io_bytes, 0);
    await verify(target);

    const managers = cluster.file.processes.filter(({ role }) => role === 'manager');
    const counts = managers.map(({ name }) => requireMetric(cluster, name, 'ashlar_server_evictions_total'));
    const evicted = Math.max(...(await Promise.all(counts)));
    return {
      figures: { evictions: evicted, bytes, seconds: runs * seconds },
      text: `${evicted} evictions (target: none) while clients moved ${formatSize(bytes)} in ${runs * seconds} s.`,
      met: evicted === 0,
    };
  });
