import { GiB, KiB, MiB } from '../../../dist/base/geometry.js';
import { table } from '../../../dist/cli/output.js';
import { busyVolumes, RAMP, VOLUMES, writeAndCheck } from '../busy-volumes.js';
import { fill, fio, flatOut } from '../fio.js';
import { areLow, describePeaks, peaksOf } from '../peaks.js';
import { withFullVolume } from '../systems/ashlar.js';
import { withCeph } from '../systems/ceph.js';
import { untilDiskIsQuiet } from '../usage.js';
import { inRotation, rounded } from '../workloads.js';

const MIXED = { bsrange: '4k-512k' };
const SIZES = [...[16, 64, 256, 768].map((size) => [`${size} KiB`, { bs: size * KiB }]), ['4 to 512 KiB', MIXED]];
const DEPTH = 32;

const onOne = (target) => (job) => fio(target, { ...job, iodepth: DEPTH });

/** `runners` are functions from a job to fio's report, by name. Resolves to the rate of each, in MiB/s. */
async function ratesOf(runners, sizing, dir, length) {
  const subjects = Object.values(runners).map((run) => async (seconds) => {
    await untilDiskIsQuiet(dir);
    const { write } = await run({ rw: 'randwrite', ...sizing, ...RAMP, ...flatOut(seconds) });
    return write.bw_bytes / MiB;
  });
  const rates = await inRotation(subjects, length);
  return Object.fromEntries(Object.keys(runners).map((name, n) => [name, rates[n]]));
}

/** Random writes between a block and a whole MiB, which is what a database's merged writes are. */
export function sizes({ systems, newDir, runs, seconds, size = GiB }) {
  return withFullVolume(newDir(), size, {}, async (lone, cluster) => {
    const ours = { 'One volume': onOne(lone), [`${VOLUMES} volumes`]: await busyVolumes(cluster, size) };
    const measure = async (runners) => {
      const rows = {};
      for (const [name, sizing] of SIZES)
        rows[name] = await ratesOf(runners, sizing, lone.dir, { runs, seconds: Math.ceil(seconds / 4) });
      return rows;
    };
    const besideCeph = async (ceph) => {
      await fill(ceph);
      return measure({ ...ours, Ceph: onOne(ceph) });
    };
    const rows = await (systems.includes('ceph') ? withCeph(newDir(), size, besideCeph) : measure(ours));
    for (const run of Object.values(ours)) await writeAndCheck(run, { rw: 'randwrite', ...MIXED });
    const peakBytes = peaksOf(cluster);
    return {
      figures: { sizeBytes: size, rows, peakBytes },
      text: [
        table([
          ['Random writes (MiB/s)', ...Object.keys(Object.values(rows)[0])],
          ...Object.entries(rows).map(([name, rates]) => [name, ...Object.values(rates).map(rounded)]),
        ]),
        describePeaks('With writes of all sizes', peakBytes),
      ].join('\n\n'),
      met: areLow(peakBytes),
    };
  });
}
