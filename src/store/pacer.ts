import type { Clock } from '../base/clock.js';

/** The longest rest between two batches, so that a checkpoint also ends under few writes, or none. */
const LONGEST_REST_MS = 20;

/**
 * Spreads a checkpoint's writes over the time until the next is due. In one burst they would fill the disk's queue, and
 * every sync of the journal would wait behind them.
 */
export class Pacer {
  private resting: { done: number; end: () => void } | undefined;

  /** `expected` gives the share of the checkpoint that should be done by now. */
  constructor(
    private readonly clock: Clock,
    private readonly expected: () => number,
  ) {}

  /** Waits while the share that is `done` is ahead of that. */
  async rest(done: number): Promise<void> {
    if (done <= this.expected()) return;
    await new Promise<void>((resolve) => {
      const end = (): void => {
        cancel();
        this.resting = undefined;
        resolve();
      };
      const cancel = this.clock.after(LONGEST_REST_MS, end);
      this.resting = { done, end };
    });
  }

  /** More may be expected now. */
  nudge(): void {
    if (this.resting && this.resting.done <= this.expected()) this.resting.end();
  }
}
