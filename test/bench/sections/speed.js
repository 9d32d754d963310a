import { GiB, MiB } from '../../../dist/base/geometry.js';
import { note, table } from '../../../dist/cli/output.js';
import { median } from '../clients.js';
import { fill, timed, verify } from '../fio.js';
import { withAshlar } from '../systems/ashlar.js';
import { withCeph } from '../systems/ceph.js';
import { withNbdkit } from '../systems/nbdkit.js';

export const SYSTEMS = { ashlar: withAshlar, ceph: withCeph, nbdkit: withNbdkit };

export const WORKLOADS = [
  { name: '4 KiB random write, depth 1', unit: 'IOPS', job: { rw: 'randwrite', bs: '4k', iodepth: 1 } },
  { name: '4 KiB random write, depth 32', unit: 'IOPS', job: { rw: 'randwrite', bs: '4k', iodepth: 32 } },
  { name: '4 KiB random read, depth 1', unit: 'IOPS', job: { rw: 'randread', bs: '4k', iodepth: 1 } },
  { name: '4 KiB random read, depth 32', unit: 'IOPS', job: { rw: 'randread', bs: '4k', iodepth: 32 } },
  { name: '1 MiB write, depth 8', unit: 'MiB/s', job: { rw: 'write', bs: '1m', iodepth: 8 } },
  { name: '1 MiB read, depth 8', unit: 'MiB/s', job: { rw: 'read', bs: '1m', iodepth: 8 } },
];

export async function rateOf(target, { job, unit }, seconds) {
  const side = (await timed(target, job, seconds))[job.rw.replace('rand', '')];
  return unit === 'IOPS' ? side.iops : side.bw_bytes / MiB;
}

async function measure(target, workload, { runs, seconds }) {
  const rates = [];
  while (rates.length < runs) rates.push(await rateOf(target, workload, seconds));
  return { median: median(rates), runs: rates };
}

/** The six workloads on a full volume. Only one system runs at a time. */
export async function speed({ systems, newDir, size = GiB, ...length }) {
  const rows = WORKLOADS.map(({ name, unit }) => ({ name, unit }));
  for (const system of systems) {
    await SYSTEMS[system](newDir(), size, async (target) => {
      await fill(target);
      for (const [n, workload] of WORKLOADS.entries()) {
        rows[n][system] = await measure(target, workload, length);
        note(`${system}, ${workload.name}: ${rows[n][system].runs.map(Math.round).join(', ')} ${workload.unit}`);
      }
      await verify(target);
    });
  }
  const compared = systems.includes('ashlar') && systems.includes('ceph');
  if (compared) for (const row of rows) row.ratioToCeph = row.ashlar.median / row.ceph.median;

  const text = table([
    ['Workload', ...systems, ...(compared ? ['ashlar/ceph'] : [])],
    ...rows.map((row) => [
      `${row.name} (${row.unit})`,
      ...systems.map((system) => Math.round(row[system].median).toLocaleString('en')),
      ...(compared ? [row.ratioToCeph.toFixed(2)] : []),
    ]),
  ]);
  return { figures: { sizeBytes: size, workloads: rows }, text };
}
