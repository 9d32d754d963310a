import type { AbortCause } from '../protocol/host.js';

export type Operation = 'read' | 'write' | 'zero';

/** Upper bounds, in seconds. */
export const LATENCY_BUCKETS = [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10];

export class OperationMeter {
  bytes = 0;
  seconds = 0;
  /** One for each bucket, and one for the rest. */
  readonly counts = new Float64Array(LATENCY_BUCKETS.length + 1);

  record(bytes: number, ms: number): void {
    const seconds = ms / 1000;
    let bucket = 0;
    while (seconds > (LATENCY_BUCKETS[bucket] ?? Infinity)) bucket++;
    this.counts[bucket]!++;
    this.bytes += bytes;
    this.seconds += seconds;
  }
}

/** One volume's traffic through this gateway. Plain numbers, because a labelled metric costs too much per request. */
export class Meter implements Record<Operation, OperationMeter> {
  readonly read = new OperationMeter();
  readonly write = new OperationMeter();
  readonly zero = new OperationMeter();
  readonly aborts: Record<AbortCause, number> = { epoch: 0, conflict: 0, 'no-space': 0, deadline: 0 };
  retries = 0;
  rounds = 0;

  constructor(readonly protocol: string) {}
}
