import { KiB } from '../base/geometry.js';

const MOST_BYTES = 32 * KiB;
/** The longest that one wait is spent awake. */
export const WATCH_MS = 0.3;
/** The share of time that may go to watches in vain, and how much of it may be saved up. */
const WASTE = { share: 0.05, savedMs: 5 };
/** A watch runs over when the thread loses its core. That counts too, but a long pause is no worse a sign. */
const MOST_CHARGED_MS = 1;

/**
 * Keeps the event loop awake while a client makes small reads one after another, and nothing else is going on. Waking a
 * core that has gone to sleep takes about as long as serving such a read, and happens twice for each. With a slow disk,
 * a slow client or no core to spare, the watches come to nothing, and all but cease.
 */
export class Poller {
  /** Pieces that have started and not ended, on any connection. */
  private running = 0;
  /** Whether the running piece is a small read that has had no company. */
  private lone = false;
  /** Whether that read came soon after the answer to another like it. */
  private hurried = false;
  private answeredAt = -Infinity;
  private watchingSince: number | undefined;
  private turning = false;
  /** Until then, what has been wasted is not made up for. */
  private restUntil = -Infinity;

  constructor(
    private readonly now: () => number = () => performance.now(),
    private readonly nextTurn: (action: () => void) => void = setImmediate,
  ) {}

  started(isRead: boolean, length: number): void {
    this.lone = ++this.running === 1 && isRead && length <= MOST_BYTES;
    if (!this.lone) return void (this.watchingSince = undefined);
    const now = this.now();
    this.hurried = now - this.answeredAt < WATCH_MS;
    this.watch(now);
  }

  ended(): void {
    this.running--;
    if (this.lone) this.watch((this.answeredAt = this.now()));
  }

  private watch(now: number): void {
    this.isOver(now);
    this.watchingSince = this.hurried && now >= this.restUntil ? now : undefined;
    if (this.turning || this.watchingSince === undefined) return;
    this.turning = true;
    this.nextTurn(this.turn);
  }

  private readonly turn = (): void => {
    this.turning = !this.isOver(this.now());
    if (this.turning) this.nextTurn(this.turn);
  };

  /** Ends a watch that has lasted too long, and charges for it. */
  private isOver(now: number): boolean {
    if (this.watchingSince === undefined) return true;
    const spentMs = now - this.watchingSince;
    if (spentMs < WATCH_MS) return false;
    this.watchingSince = undefined;
    const saved = now - WASTE.savedMs / WASTE.share;
    this.restUntil = Math.max(this.restUntil, saved) + Math.min(spentMs, MOST_CHARGED_MS) / WASTE.share;
    return true;
  }
}
