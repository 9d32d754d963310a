// Turns two readings of the gateways' metrics into each volume's rates.

export interface Traffic {
  bytesPerSecond: number;
  operationsPerSecond: number;
  /** Null without an operation. */
  meanMs: number | null;
  /** The histogram's bound that 99 in 100 operations kept to. Null also if that is past its last bound. */
  p99Ms: number | null;
}

export interface VolumeRates {
  volume: string;
  /** Those whose gateways moved its data. */
  nodes: string[];
  read: Traffic;
  write: Traffic;
  abortsPerSecond: number;
}

/** By node, as `Cluster.scrapeGateways` gives it. */
export type Reading = Record<string, string | null>;

interface Growth {
  node: string;
  name: string;
  labels: Record<string, string>;
  amount: number;
}

const DURATION = 'operation_duration_seconds';
const COUNTER = /^ashlar_volume_(\w+_(?:total|sum|count|bucket)\{.*\}) (\S+)$/gm;

const countersIn = (text: string): Map<string, number> =>
  new Map([...text.matchAll(COUNTER)].map(([, series, value]) => [series!, Number(value)]));

function* growths(before: Reading, after: Reading): Generator<Growth> {
  for (const [node, text] of Object.entries(after)) {
    // With no earlier reading, all that a gateway has ever done would look like a burst.
    if (text === null || typeof before[node] !== 'string') continue;
    const [old, counters] = [countersIn(before[node]), [...countersIn(text)]];
    const restarted = counters.some(([series, value]) => value < (old.get(series) ?? 0));
    for (const [series, value] of restarted ? [] : counters) {
      const pairs = [...series.matchAll(/(\w+)="((?:[^"\\]|\\.)*)"/g)].map(
        ([, label, text]) => [label!, text!] as const,
      );
      yield {
        node,
        name: series.split('{', 1)[0]!,
        labels: Object.fromEntries(pairs),
        amount: value - (old.get(series) ?? 0),
      };
    }
  }
}

function ratesOf(volume: string, all: Growth[], seconds: number): VolumeRates {
  const sum = (name: string, operation?: string, le?: string): number =>
    all
      .filter((it) => it.name === name && it.labels.operation === operation && it.labels.le === le)
      .reduce((total, { amount }) => total + amount, 0);
  const bounds = [...new Set(all.flatMap(({ labels }) => labels.le ?? []))].filter((le) => le !== '+Inf');
  bounds.sort((a, b) => Number(a) - Number(b));
  function traffic(operation: string, bytes: string): Traffic {
    const count = sum(`${DURATION}_count`, operation);
    const bound = bounds.find((le) => count > 0 && sum(`${DURATION}_bucket`, operation, le) >= 0.99 * count);
    return {
      bytesPerSecond: Math.round(sum(bytes) / seconds),
      operationsPerSecond: count / seconds,
      meanMs: count > 0 ? (1000 * sum(`${DURATION}_sum`, operation)) / count : null,
      p99Ms: bound === undefined ? null : 1000 * Number(bound),
    };
  }
  return {
    volume,
    nodes: [...new Set(all.filter(({ amount }) => amount > 0).map(({ node }) => node))].sort(),
    read: traffic('read', 'read_bytes_total'),
    write: traffic('write', 'written_bytes_total'),
    abortsPerSecond: sum('aborts_total') / seconds,
  };
}

/** The busiest volume comes first. */
export function ratesBetween(before: Reading, after: Reading, seconds: number): VolumeRates[] {
  const byVolume = new Map<string, Growth[]>();
  for (const growth of growths(before, after)) {
    const { volume = '' } = growth.labels;
    if (!byVolume.has(volume)) byVolume.set(volume, []);
    byVolume.get(volume)!.push(growth);
  }
  const load = ({ read, write }: VolumeRates): number => read.bytesPerSecond + write.bytesPerSecond;
  return [...byVolume]
    .map(([volume, all]) => ratesOf(volume, all, seconds))
    .sort((a, b) => load(b) - load(a) || a.volume.localeCompare(b.volume, 'en', { numeric: true }));
}
