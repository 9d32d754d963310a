import { GiB } from '../../../dist/base/geometry.js';
import { note, table } from '../../../dist/cli/output.js';
import { drawChart } from '../chart.js';
import { fill, verify } from '../fio.js';
import { areLow, describePeaks, PEAK_BYTES, peaksOf } from '../peaks.js';
import { SYSTEMS } from '../systems/all.js';
import { withFullVolume } from '../systems/ashlar.js';
import { inRotation, labelOf, measureTimed, percent, rounded, subjectOf, WORKLOADS } from '../workloads.js';

const TARGET = { tlsShare: 0.7, peakBytes: PEAK_BYTES };

/** Gives each row the share of its rate that TLS keeps, in turns between two clusters. */
const addTlsShares = (rows, newDir, size, length) =>
  withFullVolume(newDir(), size, {}, (plain) =>
    withFullVolume(newDir(), size, { tls: true }, async (secure) => {
      for (const row of rows) {
        const [without, within] = await inRotation([subjectOf(plain, row), subjectOf(secure, row)], length);
        row.tlsShare = within / without;
      }
    }),
  );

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

/** The six workloads on a full volume. For their rates, only one system runs at a time. */
export async function speed({ systems, newDir, size = GiB, ...length }) {
  const rows = WORKLOADS.map((workload) => ({ ...workload }));
  const peaks = {};
  for (const system of systems) {
    await SYSTEMS[system](newDir(), size, async (target, cluster) => {
      await fill(target);
      for (const row of rows) {
        row[system] = await measureTimed(target, row, length);
        note(`${system}, ${row.name}: ${row[system].runs.map(Math.round).join(', ')} ${row.unit}`);
      }
      await verify(target);
      if (cluster) peaks[system] = peaksOf(cluster);
    });
  }
  const beside = (system) => systems.includes('ashlar') && systems.includes(system);
  if (beside('ceph')) for (const row of rows) row.ratioToCeph = row.ashlar.median / row.ceph.median;
  if (beside('ashlar-tls')) await addTlsShares(rows, newDir, size, length);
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
