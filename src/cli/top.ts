import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from 'commander';
import type { Claim } from '../admin/api.js';
import { formatSize, parseDuration } from '../base/units.js';
import type { Cluster } from './cluster.js';
import { VOLUME_OR_CLAIM, volumeMeant, withCluster } from './connect.js';
import { count, flag, globalsOf } from './options.js';
import { some, table } from './output.js';
import { isTerminal } from './terminal.js';
import { ratesBetween, type Traffic, type VolumeRates } from './top/rates.js';
import { claimText } from './volume-text.js';

const MIN_INTERVAL_MS = 100;
const RELIST_CLAIMS_MS = 30_000;

interface Frame {
  time: string;
  intervalMs: number;
  volumes: (VolumeRates & { claim: Claim | null })[];
  silentGateways: string[];
}

const interval = flag((text) => {
  if (parseDuration(text) >= MIN_INTERVAL_MS) return parseDuration(text);
  throw new Error(`It must be at least ${MIN_INTERVAL_MS}ms.`);
});

const rounded = (value: number): string => String(value >= 100 ? Math.round(value) : Number(value.toPrecision(2)));
const milliseconds = (ms: number | null): string => (ms === null ? '' : `${rounded(ms)}ms`);

const cells = ({ bytesPerSecond, operationsPerSecond, meanMs, p99Ms }: Traffic): string[] => [
  formatSize(bytesPerSecond).replace(' ', ''),
  rounded(operationsPerSecond),
  milliseconds(meanMs),
  meanMs !== null && p99Ms === null ? 'slow' : milliseconds(p99Ms),
];

function describe({ time, volumes, silentGateways }: Frame): string {
  const silent = silentGateways.length > 0 ? `  No answer from the gateways on ${some(silentGateways)}.` : '';
  const rows = table([
    ['VOLUME', 'READ/S', 'IOPS', 'MEAN', 'P99', 'WRITE/S', 'IOPS', 'MEAN', 'P99', 'ABORTS/S', 'NODES'],
    ...volumes.map((it) => [
      claimText(it) || it.volume,
      ...cells(it.read),
      ...cells(it.write),
      rounded(it.abortsPerSecond),
      it.nodes.join(','),
    ]),
  ]);
  return `${time}${silent}\n${rows}`;
}

async function* frames(cluster: Cluster, intervalMs: number, only: string | undefined): AsyncGenerator<Frame> {
  const read = async () => ({ texts: await cluster.scrapeGateways(), at: performance.now() });
  let [bindings, listedAt] = [await cluster.claims?.all(), performance.now()];
  for (let before = await read(), after; ; before = after) {
    await sleep(intervalMs);
    const { texts, at } = (after = await read());
    if (at - listedAt > RELIST_CLAIMS_MS) [bindings, listedAt] = [await cluster.claims?.all(), at];
    yield {
      time: new Date().toISOString().replace(/\.\d+Z$/, 'Z'),
      intervalMs: Math.round(at - before.at),
      volumes: ratesBetween(before.texts, texts, (at - before.at) / 1000)
        .filter(({ volume }) => volume === (only ?? volume))
        .map((rates) => ({ ...rates, claim: bindings?.get(rates.volume)?.claim ?? null })),
      silentGateways: Object.keys(texts).filter((node) => texts[node] === null),
    };
  }
}

/** Draws over the last frame, within the window. */
function redrawn(text: string): string {
  const { rows, columns } = process.stdout;
  const lines = text.split('\n').slice(0, (rows || 24) - 1);
  return `\x1b[H${lines.map((line) => `\x1b[K${line.slice(0, columns || 80)}\n`).join('')}\x1b[J`;
}

async function top(
  name: string | undefined,
  flags: { interval: number; count?: number },
  command: Command,
): Promise<void> {
  const { json } = globalsOf(command);
  const live = !json && isTerminal(process.stdout) && flags.count !== 1;
  let left = flags.count ?? (live ? Infinity : 1);
  await withCluster(command, async (cluster) => {
    const only = name && (await cluster.admin.getVolume(await volumeMeant(cluster, name))).name;
    for await (const frame of frames(cluster, flags.interval, only)) {
      const text = json ? `${JSON.stringify(frame)}\n` : live ? redrawn(describe(frame)) : `${describe(frame)}\n`;
      const readerLeft = await new Promise((resolve) => process.stdout.write(text, resolve));
      if (readerLeft || --left === 0) return;
    }
  });
}

export function addTopCommand(program: Command): void {
  program
    .command('top')
    .description("show each volume's throughput, latency and aborts, live")
    .argument('[volume]', `only this one: ${VOLUME_OR_CLAIM}`)
    .addOption(
      program.createOption('--interval <duration>', 'between readings').argParser(interval).default(2000, '2s'),
    )
    .option('--count <number>', 'stop after so many (default: never on a terminal, else 1)', count(1, 1e9))
    .action(top);
}
