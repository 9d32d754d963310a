import { Counter, Gauge, type Registry } from 'prom-client';

/** One value, or one for each set of labels. */
type Samples = number | Iterable<[labels: Record<string, string>, value: number]>;

/** Metrics whose values are read from the process at each scrape, so that keeping them costs a request nothing. */
export class Observed {
  constructor(private readonly registry: Registry) {}

  counter(name: string, help: string, read: () => Samples, labelNames: string[] = []): void {
    new Counter({ name, help, labelNames, registers: [this.registry], collect: collector(read) });
  }

  gauge(name: string, help: string, read: () => Samples, labelNames: string[] = []): void {
    new Gauge({ name, help, labelNames, registers: [this.registry], collect: collector(read) });
  }
}

function collector(read: () => Samples): (this: Counter | Gauge) => void {
  return function () {
    const samples = read();
    this.reset();
    for (const [labels, value] of typeof samples === 'number' ? [[{}, samples] as const] : samples)
      this.inc(labels, value);
  };
}
