/** A histogram's counts as plain numbers. Recording allocates nothing and looks up no label. */
export class Latencies {
  seconds = 0;
  /** One for each bound, and one for the rest. */
  readonly counts: Float64Array;

  /** The bounds are in seconds, and rise. */
  constructor(readonly bounds: readonly number[]) {
    this.counts = new Float64Array(bounds.length + 1);
  }

  record(ms: number): void {
    const { bounds } = this;
    const seconds = ms / 1000;
    let bucket = 0;
    while (bucket < bounds.length && seconds > bounds[bucket]!) bucket++;
    this.counts[bucket]!++;
    this.seconds += seconds;
  }
}
