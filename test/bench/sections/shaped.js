// Links so slow that they, and not the CPU, set the pace. A share is of the line rate, of which TCP can carry 95.6%.
import { join } from 'node:path';
import { MiB } from '../../../dist/base/geometry.js';
import { formatSize } from '../../../dist/base/units.js';
import { table } from '../../../dist/cli/output.js';
import { run } from '../programs.js';

const MAIN = join(import.meta.dirname, '../shaped/main.js');
const TARGET_SHARE = 0.9;
/** Growth counts as linear while each server gives this much of what it gives in the smallest cluster. */
const TARGET_LINEARITY = 0.9;

const percent = (share) => `${(share * 100).toFixed(1)}%`;

async function onShapedLinks(experiment, { newDir }, link, seconds) {
  const settings = { experiment, dir: newDir(), linkBits: link * 1e6, seconds };
  const running = run('unshare', ['--net', process.execPath, MAIN, JSON.stringify(settings)]);
  running.child.stderr.pipe(process.stderr);
  return JSON.parse(await running);
}

/** 256 KiB writes at depth 16, as a share of the host's link. */
export async function ring({ link = 20, ...options }) {
  const { rows, harmed } = await onShapedLinks('ring', options, link, options.seconds / 2);
  return {
    figures: { link, rows, harmed, targetShare: TARGET_SHARE },
    text: table([
      ['Protocol', 'Replicas', 'fanout', `ring (target: ${percent(TARGET_SHARE)} of ${link} Mbit/s)`],
      ...rows.map((row) => [row.protocol, row.replicas, ...[row.fanout, row.ring].map(percent)]),
    ]),
    met: harmed.length === 0 && rows.every((row) => row.ring >= TARGET_SHARE),
  };
}

/** The measurements behind `auto`: the latency at depth 1, and the share of the host's link when writes queue. */
export async function dissemination({ link = 100, ...options }) {
  const { rows, harmed } = await onShapedLinks('sizes', options, link, options.seconds / 4);
  const ways = ['fanout', 'ring', 'auto'];
  return {
    figures: { link, rows, harmed },
    text: table([
      ['Write', ...ways.map((way) => `${way} (ms)`), ...ways.map((way) => `${way} (of the link)`)],
      ...rows.map((row) => [
        formatSize(row.bytes),
        ...ways.map((way) => row[way].latencyMs.toFixed(1)),
        ...ways.map((way) => percent(row[way].share)),
      ]),
    ]),
  };
}

/** Total read throughput as servers are added. */
export async function spread({ link = 10, ...options }) {
  const { rows, harmed } = await onShapedLinks('reads', options, link, options.seconds / 2);
  const protocols = ['mirror', 'quorum'];
  const cells = ({ bytesPerSecond, share, overhead }) => [
    (bytesPerSecond / MiB).toFixed(1),
    percent(share),
    overhead.toFixed(2),
  ];
  return {
    figures: { link, rows, harmed, targetLinearity: TARGET_LINEARITY },
    text: table([
      ['Servers', ...protocols.flatMap((protocol) => [`${protocol} (MiB/s)`, 'Of their links', 'Bytes sent per byte'])],
      ...rows.map((row) => [row.servers, ...protocols.flatMap((protocol) => cells(row[protocol]))]),
    ]),
    met:
      harmed.length === 0 &&
      protocols.every((it) => rows.every((row) => row[it].share >= TARGET_LINEARITY * rows[0][it].share)),
  };
}
