import type { Registry } from 'prom-client';
import type { Latencies } from './latencies.js';

export type Labels = Record<string, string>;

/** A value for each set of labels. No set may come twice. */
export type Series<T = number> = Iterable<readonly [Labels, T]>;

interface Sample {
  metricName?: string;
  labels: Labels;
  value: number;
}

/** Metrics whose values are read from the process at each scrape, so that keeping them costs a request nothing. */
export class Observed {
  constructor(private readonly registry: Registry) {}

  counter(name: string, help: string, read: () => number | Series, labelNames: string[] = []): void {
    this.register('counter', name, help, labelNames, () => samplesOf(read()));
  }

  gauge(name: string, help: string, read: () => number | Series, labelNames: string[] = []): void {
    this.register('gauge', name, help, labelNames, () => samplesOf(read()));
  }

  histogram(name: string, help: string, read: () => Series<Latencies>, labelNames: string[] = []): void {
    this.register('histogram', name, help, labelNames, () => [...bucketsOf(name, read())]);
  }

  /** prom-client's own classes take a histogram only as single observations, and hash every set of labels. */
  private register(type: string, name: string, help: string, labelNames: string[], values: () => Sample[]): void {
    const metric = { type, name, help, labelNames, aggregator: 'sum' };
    this.registry.registerMetric({ ...metric, get: () => ({ ...metric, values: values() }) } as never);
  }
}

/** A series for each entry of `counts`, with its key as the value of `label`. */
export const byLabel = (label: string, counts: Iterable<[string, number]>, others: Labels = {}): [Labels, number][] =>
  Array.from(counts, ([key, count]) => [{ ...others, [label]: key }, count]);

const samplesOf = (series: number | Series): Sample[] =>
  typeof series === 'number'
    ? [{ labels: {}, value: series }]
    : Array.from(series, ([labels, value]) => ({ labels, value }));

function* bucketsOf(name: string, series: Series<Latencies>): Generator<Sample> {
  for (const [labels, { bounds, counts, seconds }] of series) {
    let total = 0;
    for (const [bucket, count] of counts.entries()) {
      total += count;
      yield { metricName: `${name}_bucket`, labels: { ...labels, le: String(bounds[bucket] ?? '+Inf') }, value: total };
    }
    yield { metricName: `${name}_sum`, labels, value: seconds };
    yield { metricName: `${name}_count`, labels, value: total };
  }
}
