import type { AbortCause, Failure } from '../protocol/host.js';
import type { VolumeFacts } from '../protocol/layout/messages.js';
import { Latencies } from '../signals/latencies.js';

export const OPERATIONS = ['read', 'write', 'zero'] as const;
export type Operation = (typeof OPERATIONS)[number];

const BOUNDS = [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10];

/** So many operations are counted at a time. */
export const LEDGER_ENTRIES = 2048;

class OperationMeter {
  bytes = 0;
  readonly latencies = new Latencies(BOUNDS);
}

/**
 * Operations that are yet to be counted. Among many busy volumes, each would find its meter gone from the processor's
 * cache; together they fetch it once.
 */
class Ledger {
  private readonly meters = new Array<OperationMeter | undefined>(LEDGER_ENTRIES).fill(undefined);
  private readonly bytes = new Float64Array(LEDGER_ENTRIES);
  private readonly ms = new Float64Array(LEDGER_ENTRIES);
  private entries = 0;

  enter(meter: OperationMeter, bytes: number, ms: number): void {
    const at = this.entries++;
    this.meters[at] = meter;
    this.bytes[at] = bytes;
    this.ms[at] = ms;
    if (this.entries === LEDGER_ENTRIES) this.post();
  }

  post(): void {
    for (let at = 0; at < this.entries; at++) {
      const meter = this.meters[at]!;
      meter.bytes += this.bytes[at]!;
      meter.latencies.record(this.ms[at]!);
    }
    this.entries = 0;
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

  constructor(
    public facts: VolumeFacts,
    private readonly ledger: Ledger,
  ) {}

  /** It shows in the meters that `Meters` gives out from now on. */
  record(operation: Operation, bytes: number, ms: number): void {
    this.ledger.enter(this[operation], bytes, ms);
  }
}

/** Of volumes that the gateway could serve but has not opened. Each has some 70 series. */
export const MAX_IDLE_METERS = 256;

/** The meters whose series a gateway exports: at most one for a name. */
export class Meters implements Iterable<Meter> {
  private readonly ledger = new Ledger();
  private byName = new Map<string, Meter>();

  [Symbol.iterator](): Iterator<Meter> {
    this.ledger.post();
    return this.byName.values();
  }

  /** A new volume with an old name starts from zero. */
  of(facts: VolumeFacts): Meter {
    const old = this.byName.get(facts.name);
    const meter = old?.facts.id === facts.id ? old : new Meter(facts, this.ledger);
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
