import { GiB, MiB } from '../../../dist/base/geometry.js';
import { table } from '../../../dist/cli/output.js';
import { busyVolumes, RAMP, VOLUMES, WHOLE, writeAndCheck } from '../busy-volumes.js';
import { flatOut } from '../fio.js';
import { areLow, describePeaks, peaksOf } from '../peaks.js';
import { withFullVolume } from '../systems/ashlar.js';
import { inRotation, labelOf, percent, rateIn, rounded, sideOf, subjectOf, WORKLOADS } from '../workloads.js';

const TARGET_SHARE = 0.8;
/** A hundred clients cannot stand in for one request at a time. */
const DEEP = WORKLOADS.filter(({ job }) => job.iodepth > 1).map((it) => ({ ...it, job: { ...it.job, ...RAMP } }));
const SCATTERED = { rw: 'randwrite', bs: '4k', io_size: MiB };

async function compare(lone, onAll, workload, length) {
  let slowestMs = 0;
  const all = async (seconds) => {
    const side = sideOf(await onAll({ ...workload.job, ...flatOut(seconds) }), workload);
    slowestMs = Math.max(slowestMs, side.lat_ns.max / 1e6);
    return rateIn(side, workload);
  };
  const [alone, together] = await inRotation([subjectOf(lone, workload), all], length);
  return { alone, together, slowestMs };
}

/** What 100 volumes of one gateway get between them when all are busy, beside what one gets alone. */
export function throng({ newDir, runs, seconds, size = GiB }) {
  return withFullVolume(newDir(), size, {}, async (lone, cluster) => {
    const onAll = await busyVolumes(cluster, size);
    const rows = [];
    for (const workload of DEEP)
      rows.push(await compare(lone, onAll, workload, { runs, seconds: Math.ceil(seconds / 2) }));
    for (const job of [WHOLE, SCATTERED]) await writeAndCheck(onAll, job);
    const peakBytes = peaksOf(cluster);
    return {
      figures: { sizeBytes: size, rows, peakBytes, targetShare: TARGET_SHARE },
      text: [
        table([
          [
            `Workload (target: ${percent(TARGET_SHARE)})`,
            'Alone',
            `${VOLUMES} volumes`,
            'Share',
            'Slowest request (ms)',
          ],
          ...rows.map(({ alone, together, slowestMs }, n) => [
            labelOf(DEEP[n]),
            rounded(alone),
            rounded(together),
            percent(together / alone),
            rounded(slowestMs),
          ]),
        ]),
        describePeaks(`With ${VOLUMES} busy volumes`, peakBytes),
      ].join('\n\n'),
      met: areLow(peakBytes) && rows.every(({ alone, together }) => together >= TARGET_SHARE * alone),
    };
  });
}
