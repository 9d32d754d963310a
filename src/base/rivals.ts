/** How long after its last request a volume counts as in use. */
export const IN_USE_MS = 1000;

/** Knows which of a process's volumes were used last. */
export class Rivals<Volume> {
  private latest: Volume | undefined;
  private latestAt = -Infinity;
  /** The last request of any volume but `latest`. */
  private otherAt = -Infinity;

  constructor(private readonly clock: { now(): number }) {}

  requested(volume: Volume): void {
    if (volume !== this.latest) this.otherAt = this.latestAt;
    this.latest = volume;
    this.latestAt = this.clock.now();
  }

  /** Whether another volume is in use. */
  isContested(volume: Volume): boolean {
    return this.clock.now() - (volume === this.latest ? this.otherAt : this.latestAt) < IN_USE_MS;
  }
}
