import type { AbortCause, Failure } from '../protocol/host.js';
import type { VolumeFacts } from '../protocol/layout/messages.js';
import { Latencies } from '../signals/latencies.js';

export const OPERATIONS = ['read', 'write', 'zero'] as const;
export type Operation = (typeof OPERATIONS)[number];

const BOUNDS = [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10];

class OperationMeter {
  bytes = 0;
  readonly latencies = new Latencies(BOUNDS);

  record(bytes: number, ms: number): void {
    this.bytes += bytes;
    this.latencies.record(ms);
  }
}

/** One volume's traffic through this gateway. Plain numbers, because a labelled metric costs too much per request. */
export class Meter implements Record<Operation, OperationMeter> {
  readonly read = new OperationMeter();
  readonly write = new OperationMeter();
  readonly zero = new OperationMeter();
  readonly aborts: Record<AbortCause, number> = { epoch: 0, conflict: 0, 'no-space': 0, deadline: 0 };
  readonly errors: Record<Failure, number> = { 'no-space': 0, deadline: 0, damaged: 0, fenced: 0 };
  pending = 0;
  retries = 0;
  rounds = 0;

  constructor(public facts: VolumeFacts) {}
}

/** Of volumes that the gateway could serve but has not opened. Each has some 70 series. */
export const MAX_IDLE_METERS = 256;

/** The meters whose series a gateway exports: at most one for a name. */
export class Meters implements Iterable<Meter> {
  private byName = new Map<string, Meter>();

  [Symbol.iterator](): Iterator<Meter> {
    return this.byName.values();
  }

  /** A new volume with an old name starts from zero. */
  of(facts: VolumeFacts): Meter {
    const old = this.byName.get(facts.name);
    const meter = old?.facts.id === facts.id ? old : new Meter(facts);
    meter.facts = facts;
    this.byName.set(facts.name, meter);
    return meter;
  }

  /** Keeps the meters of the open volumes, gives one to the first of those listed, and drops the rest. */
  keep(open: Meter[], listed: VolumeFacts[]): void {
    const kept = [...open, ...listed.slice(0, MAX_IDLE_METERS).map((facts) => this.of(facts))];
    // A deleted volume can be open for a moment beside its successor, which has the higher id.
    this.byName = new Map(kept.sort((a, b) => a.facts.id - b.facts.id).map((meter) => [meter.facts.name, meter]));
  }
}
