import { GiB, MiB } from '../../../dist/base/geometry.js';
import { formatSize } from '../../../dist/base/units.js';
import { fio, VERIFIED } from '../fio.js';
import { requireMetric, VOLUME, withFullVolume } from '../systems/ashlar.js';

const CHANGED_BYTES = 16 * MiB;
const TARGET_BYTES = 64 * MiB;
/** fio's offsets repeat from run to run, so a second run can check what the first wrote. */
const SCATTERED = { rw: 'randwrite', bs: '4k', iodepth: 32, io_size: CHANGED_BYTES, ...VERIFIED };

/** What a returning server copies after single blocks all over a full volume have changed. */
export const resync = ({ newDir, size = 4 * GiB }) =>
  withFullVolume(newDir(), size, {}, async (target, cluster) => {
    await cluster.kill('chunk-2');
    const changedBytes = (await fio(target, { ...SCATTERED, do_verify: 0 })).write.io_bytes;
    const started = performance.now();
    await cluster.start('chunk-2');
    await cluster.untilHealth(VOLUME, 'healthy', 600_000);
    const seconds = (performance.now() - started) / 1000;
    const movedBytes = await requireMetric(cluster, 'chunk-2', 'ashlar_resync_bytes_total');

    await cluster.kill('chunk-0', 'chunk-1');
    const checked = (await fio(target, { ...SCATTERED, verify_only: 1 })).read.io_bytes;
    if (checked !== changedBytes) throw new Error(`only ${checked} of ${changedBytes} changed bytes were checked`);

    return {
      figures: { sizeBytes: size, changedBytes, movedBytes, seconds, targetBytes: TARGET_BYTES },
      text:
        `After ${formatSize(changedBytes)} of changes to a full volume of ${formatSize(size)}, the resync moved ` +
        `${formatSize(movedBytes)} (target: at most ${formatSize(TARGET_BYTES)}). ` +
        `The volume was healthy ${seconds.toFixed(1)} s after the server's start.`,
      met: movedBytes <= TARGET_BYTES,
    };
  });
