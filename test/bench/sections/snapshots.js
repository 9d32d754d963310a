import { setTimeout as sleep } from 'node:timers/promises';
import { BLOCK, GiB, MiB } from '../../../dist/base/geometry.js';
import { formatSize } from '../../../dist/base/units.js';
import { table } from '../../../dist/cli/output.js';
import { Workload } from '../../cluster/workload.js';
import { fio, verify } from '../fio.js';
import { VOLUME, withFullVolume } from '../systems/ashlar.js';
import { inRotation, rounded, subjectOf, WORKLOADS } from '../workloads.js';

const TARGET = { takesMs: 1000, pausesMs: 250, readShare: 0.9 };
const SNAPSHOTS = 100;
const READS = WORKLOADS[3];
/** Long enough for the copies that the writes ask for to be made. */
const AFTERMATH_MS = 2000;

async function takeSnapshot(admin, name) {
  while (!(await admin.createSnapshot(VOLUME, name)).ready);
}

/** The slowest of several snapshots and clones of a full volume, and the slowest request of a client meanwhile. */
const timeCopies = ({ newDir, runs }, sizeBytes, protocol) =>
  withFullVolume(newDir(), sizeBytes, { parameters: { protocol } }, async (_, cluster) => {
    const { admin } = cluster;
    const spec = await admin.getVolume(VOLUME);
    const client = await cluster.connect(VOLUME);
    const load = new Workload(sizeBytes);
    await load.erase(client);
    const ways = {
      snapshot: (name) => takeSnapshot(admin, name),
      clone: (name) => admin.createVolume({ ...spec, name }, { fromVolume: VOLUME }),
    };
    const rows = [];
    for (const [what, copy] of Object.entries(ways)) {
      const row = { protocol, sizeBytes, what, takesMs: 0, pausesMs: 0 };
      for (let run = 0; run < runs; run++) {
        await load.start(client).progress();
        await sleep(1000);
        load.longestMs = 0;
        const began = performance.now();
        await copy(`${what}-${run}`);
        row.takesMs = Math.max(row.takesMs, Math.round(performance.now() - began));
        // The first writes after a copy are the ones that find their extents shared.
        await load.progress();
        await sleep(AFTERMATH_MS);
        await load.stop();
        row.pausesMs = Math.max(row.pausesMs, Math.round(load.longestMs));
      }
      rows.push(row);
    }
    await load.verify(client);
    await client.close();
    return rows;
  });

/**
 * A few scattered writes lie between one snapshot and the next, so that they all differ. After the last come so many
 * that they outrun the copying. The volume without snapshots is in a cluster of its own.
 */
const readRates = ({ newDir, ...length }, sizeBytes) =>
  withFullVolume(newDir(), sizeBytes, {}, async (target, cluster) => {
    const scatter = (on, job) => fio(on, { rw: 'randwrite', bs: '4k', iodepth: 8, randrepeat: 0, ...job });
    for (let n = 0; n < SNAPSHOTS; n++) {
      await takeSnapshot(cluster.admin, `snapshot-${n}`);
      await scatter(target, { io_size: 8 * BLOCK });
    }
    const [before, after] = await withFullVolume(newDir(), sizeBytes, {}, async (plain) => {
      await scatter(plain, { io_size: SNAPSHOTS * 8 * BLOCK });
      return inRotation(
        [plain, target].map((it) => subjectOf(it, READS)),
        length,
      );
    });
    await takeSnapshot(cluster.admin, 'last');
    const { write } = await scatter(target, { io_size: (sizeBytes / MiB) * BLOCK });
    await verify(target);
    return { before, after, share: after / before, copying: { iops: write.iops, slowestMs: write.lat_ns.max / 1e6 } };
  });

export async function snapshots(settings) {
  const sizes = settings.size ? [settings.size] : [GiB, 10 * GiB];
  const copies = [];
  for (const protocol of ['mirror', 'quorum'])
    for (const sizeBytes of sizes) copies.push(...(await timeCopies(settings, sizeBytes, protocol)));
  const reads = await readRates(settings, sizes[0]);
  const rows = copies.map((row) => [row.protocol, formatSize(row.sizeBytes), row.what, row.takesMs, row.pausesMs]);
  const heads = [`Takes (ms; under ${TARGET.takesMs})`, `Longest request (ms; under ${TARGET.pausesMs})`];
  return {
    figures: { copies, reads, target: TARGET },
    text:
      `${table([['Protocol', 'Volume', 'Copy', ...heads], ...rows])}\n4 KiB random reads at depth 32: ${rounded(reads.before)} ` +
      `IOPS, and ${rounded(reads.after)} with ${SNAPSHOTS} snapshots. That is ${Math.round(reads.share * 100)}% ` +
      `(target: at least ${TARGET.readShare * 100}%).\nThe first 4 KiB random writes after a snapshot, at depth 8: ` +
      `${Math.round(reads.copying.iops)} IOPS, the slowest in ${Math.round(reads.copying.slowestMs)} ms.`,
    met:
      copies.every(({ takesMs, pausesMs }) => takesMs < TARGET.takesMs && pausesMs < TARGET.pausesMs) &&
      reads.share >= TARGET.readShare,
  };
}
