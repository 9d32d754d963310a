import { setTimeout as sleep } from 'node:timers/promises';
import { BLOCK, GiB } from '../../../dist/base/geometry.js';
import { formatSize } from '../../../dist/base/units.js';
import { until } from '../../cluster/harness.js';
import { timed, verify } from '../fio.js';
import { requireMetric, withFullVolume } from '../systems/ashlar.js';

const TARGET_SHARE = 0.5;
const FOREGROUND = { rw: 'randrw', bs: '4k', iodepth: 32 };
const LONGEST_SECONDS = 1800;
const WARM_UP_MS = 2000;

async function sample(cluster) {
  const bytes = (way) => requireMetric(cluster, 'gateway-0', `ashlar_volume_${way}_bytes_total`);
  return { requests: ((await bytes('read')) + (await bytes('written'))) / BLOCK, at: performance.now() };
}

/** The client's rate while `phase` runs, by the gateway's counters. */
async function during(cluster, phase) {
  const first = await sample(cluster);
  await phase();
  const last = await sample(cluster);
  const seconds = (last.at - first.at) / 1000;
  return { iops: Math.round((last.requests - first.requests) / seconds), seconds };
}

/** A client's rate from the start to the end of a lost server's rebuild, against its rate before the loss. */
export const rebuild = ({ newDir, seconds, size = GiB / 8 }) =>
  withFullVolume(newDir(), size, { chunkServers: 4, rebuildAfter: '3s' }, async (target, cluster) => {
    const foreground = timed(target, FOREGROUND, LONGEST_SECONDS);
    const ended = foreground.then(() => Promise.reject(new Error('the client ended before the rebuild')));
    const phase = (run) => Promise.race([during(cluster, run), ended]);
    await Promise.race([sleep(WARM_UP_MS), ended]);
    const before = await phase(() => sleep(seconds * 1000));

    const [victim, ...others] = (await cluster.admin.status()).servers.toSorted((a, b) => b.chunks - a.chunks);
    await cluster.kill(victim.name);
    await until('the rebuild starts', async () => (await cluster.admin.status()).resyncingChunks > 0);
    const rebuilding = await phase(async () => {
      // Asked seldom, since asking takes CPU from the client.
      while ((await cluster.admin.status()).volumes.degraded > 0) await sleep(250);
    });
    foreground.child.kill('SIGKILL');
    await foreground.catch(() => {});

    const moved = await Promise.all(
      others.map(({ name }) => requireMetric(cluster, name, 'ashlar_resync_bytes_total')),
    );
    const movedBytes = moved.reduce((a, b) => a + b);
    await verify(target);

    const share = rebuilding.iops / before.iops;
    return {
      figures: { sizeBytes: size, before, rebuilding, share, movedBytes, targetShare: TARGET_SHARE },
      text:
        `4 KiB random reads and writes at depth 32: ${before.iops} IOPS before, and ${rebuilding.iops} while ` +
        `${formatSize(movedBytes)} was rebuilt in ${rebuilding.seconds.toFixed(1)} s. ` +
        `That is ${Math.round(share * 100)}% (target: at least ${TARGET_SHARE * 100}%).`,
      met: share >= TARGET_SHARE,
    };
  });
