import { GiB } from '../../../dist/base/geometry.js';
import { note, table } from '../../../dist/cli/output.js';
import { drawChart } from '../chart.js';
import { fill, verify } from '../fio.js';
import { areLow, describePeaks, PEAK_BYTES, peaksOf } from '../peaks.js';
import { SYSTEMS } from '../systems/all.js';
import { inRotation, labelOf, measureInTurns, percent, rounded, subjectOf, WORKLOADS } from '../workloads.js';

const TARGET = { tlsShare: 0.7, peakBytes: PEAK_BYTES };

/** Runs `use` with a full volume of each of these systems: `{ target, cluster }` by name. */
function withSystems([system, ...others], newDir, size, use, open = {}) {
  if (!system) return use(open);
  return SYSTEMS[system](newDir(), size, async (target, cluster) => {
    await fill(target);
    return withSystems(others, newDir, size, use, { ...open, [system]: { target, cluster } });
  });
}

function describe(rows, systems, peaks) {
  const ratios = [
    ['ashlar/ceph (target)', (row) => row.ratioToCeph && `${row.ratioToCeph.toFixed(2)} (${row.overCeph})`],
    [`TLS/plain, in turns (target: ${percent(TARGET.tlsShare)})`, (row) => row.tlsShare && percent(row.tlsShare)],
  ].filter(([, cell]) => cell(rows[0]) !== undefined);
  const each = (title, cell, more = []) =>
    table([
      [title, ...systems, ...more.map(([head]) => head)],
      ...rows.map((row) => [
        labelOf(row),
        ...systems.map((system) => cell(row[system], row)),
        ...more.map(([, extra]) => extra(row)),
      ]),
    ]);
  const traffic = (it, { job }) => (job.rw.endsWith('read') ? it.diskReadPerByte : it.diskWrittenPerByte).toFixed(2);
  return [
    each('Rate', (it) => rounded(it.median), ratios),
    each("CPU for one operation (µs, with fio's)", (it) => rounded(it.cpuMicrosecondsEach)),
    each('Bytes to or from the disk, for one byte', traffic),
    ...Object.entries(peaks).map((entry) => describePeaks(...entry)),
  ].join('\n\n');
}

/** The six workloads on a full volume. Systems that are compared take turns, in pairs, since an idle one takes CPU too. */
export async function speed({ systems, newDir, size = GiB, ...length }) {
  const rows = WORKLOADS.map((workload) => ({ ...workload }));
  const peaks = {};
  const measureAll = async (open) => {
    const targets = Object.values(open).map(({ target }) => target);
    for (const row of rows) {
      const results = await measureInTurns(targets, row, length);
      for (const [n, system] of Object.keys(open).entries()) {
        row[system] = results[n];
        note(`${system}, ${row.name}: ${row[system].runs.map(Math.round).join(', ')} ${row.unit}`);
      }
    }
    for (const [system, { target, cluster }] of Object.entries(open)) {
      await verify(target);
      if (cluster) peaks[system] = peaksOf(cluster);
    }
  };
  const addTlsShares = async (open) => {
    for (const row of rows) {
      const subjects = Object.values(open).map(({ target }) => subjectOf(target, row));
      const [without, within] = await inRotation(subjects, length);
      row.tlsShare = within / without;
    }
  };
  const beside = (system) => systems.includes('ashlar') && systems.includes(system);
  const rivals = beside('ceph') ? ['ashlar', 'ceph'] : [];
  const groups = [rivals, ...systems.filter((system) => !rivals.includes(system)).map((system) => [system])];
  for (const group of groups) await withSystems(group, newDir, size, measureAll);
  if (beside('ceph')) for (const row of rows) row.ratioToCeph = row.ashlar.median / row.ceph.median;
  if (beside('ashlar-tls')) await withSystems(['ashlar', 'ashlar-tls'], newDir, size, addTlsShares);
  const checks = [
    ...rows.flatMap((row) => (row.ratioToCeph === undefined ? [] : row.ratioToCeph >= row.overCeph)),
    ...rows.flatMap((row) => (row.tlsShare === undefined ? [] : row.tlsShare >= TARGET.tlsShare)),
    ...Object.values(peaks).map(areLow),
  ];
  return {
    figures: { sizeBytes: size, workloads: rows, peakBytes: peaks, target: TARGET },
    text: describe(rows, systems, peaks),
    chart: drawChart(rows, systems),
    met: checks.length > 0 ? checks.every(Boolean) : undefined,
  };
}
