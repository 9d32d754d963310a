import { GiB } from '../../../dist/base/geometry.js';
import { table } from '../../../dist/cli/output.js';
import { fill, fio, verify } from '../fio.js';
import { SYSTEMS } from '../systems/all.js';
import { evict } from '../usage.js';
import { labelOf, measure, rounded, WORKLOADS } from '../workloads.js';

/** The read workloads with every cache emptied before each run. A run reads no block twice, and may end early. */
export async function cold({ systems, newDir, runs, seconds, size = GiB }) {
  const rows = WORKLOADS.filter(({ job }) => job.rw.endsWith('read')).map((workload) => ({ ...workload }));
  const chosen = systems.filter((system) => system !== 'ashlar-tls');
  for (const system of chosen) {
    await SYSTEMS[system](newDir(), size, async (target) => {
      await fill(target);
      for (const row of rows) {
        row[system] = await measure(target.dir, row, runs, async (meter) => {
          await target.dropCaches?.();
          await evict(target.dir);
          return meter(() => fio(target, { ...row.job, runtime: Math.ceil(seconds / 2), randrepeat: 0 }));
        });
      }
      await verify(target);
    });
  }
  const cell = ({ median, diskReadPerByte }) => `${rounded(median)} (${diskReadPerByte.toFixed(2)})`;
  return {
    figures: { sizeBytes: size, workloads: rows },
    text: table([
      ['Rate (bytes from the disk for one byte read)', ...chosen],
      ...rows.map((row) => [labelOf(row), ...chosen.map((system) => cell(row[system]))]),
    ]),
  };
}
