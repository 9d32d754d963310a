import type { Clock } from '../base/clock.js';

/** The longest rest between two batches, so that a checkpoint also ends under few writes, or none. */
const LONGEST_REST_MS = 20;

/**
 * Spreads a checkpoint's writes over the time until the next is due. Every sync of the journal waits for the writes that
 * are ahead of it on the disk, so they should be few, and about as many each time.
 */
export class Pacer {
  private resting: { done: number; end: (share: number) => void } | undefined;

  /** `expected` gives the share of the checkpoint that should be done by now. */
  constructor(
    private readonly clock: Clock,
    private readonly expected: () => number,
  ) {}

  /** Waits while the share that is `done` is ahead of that, and returns how far to go. After a whole rest, it is 1. */
  async rest(done: number): Promise<number> {
    const expected = this.expected();
    if (done <= expected) return expected;
    return new Promise((resolve) => {
      const end = (share: number): void => {
        cancel();
        this.resting = undefined;
        resolve(share);
      };
      const cancel = this.clock.after(LONGEST_REST_MS, () => end(1));
      this.resting = { done, end };
    });
  }

  /** More may be expected now. */
  nudge(): void {
    if (!this.resting) return;
    const expected = this.expected();
    if (this.resting.done <= expected) this.resting.end(expected);
  }
}
