import { type Loop, nodeLoop } from './loop.js';

/** The longest that one wait is spent awake. */
export const WATCH_MS = 0.5;
/** The longest that timers and promises wait for a run of watches. */
export const RUN_MS = 5;
/** The share of time that may go to watches in vain, and how much of it may be saved up. */
const WASTE = { share: 0.05, savedMs: 10 };
/** What a watch that succeeds makes up for: about the time that it takes to be woken. */
const SPARED_MS = 0.03;
/** A watch runs over when the thread loses its core. That counts too, but a long pause is no worse a sign. */
const MOST_CHARGED_MS = 2;
/** How often a watch looks whether the event loop has other input. A run that has no time to look ends. */
export const LOOK_MS = { every: 0.05, atLeast: 1 };

/** Input that can be taken past the event loop. */
export interface Source {
  /** How many bytes it has taken, without waiting. `deliver` must follow at once, unless there were none. */
  take(): number;
  deliver(count: number): void;
}

/**
 * Watches for the one thing that a process expects, while a client makes small reads one after another and nothing else
 * is going on. To sleep in the event loop and be woken would take longer than to serve such a read. A watch gives its
 * core to whatever else wants it, and ends when the event loop has other input. With a slow disk, a slow client or no
 * core to spare, the watches come to nothing, and all but cease.
 */
export class Poller {
  private expected: Source | undefined;
  private scheduled = false;
  private running = false;
  private runUntil = 0;
  private lookedAt = 0;
  /** Actions that wait in the event loop. */
  private queued = 0;
  /** Actions that wait for the end of a delivery. */
  private due: (() => void)[] = [];
  /** Until then, what has been wasted is not made up for. */
  private restUntil = -Infinity;

  constructor(private readonly loop: Loop) {}

  /** As `setImmediate`, but no watch holds it up. */
  soon(action: () => void): void {
    this.queued++;
    this.loop.nextTurn(() => {
      this.queued--;
      action();
    });
  }

  /** As `soon`, but each delivery counts as a turn. `action` must not depend on promises. */
  atTurnEnd(action: () => void): void {
    if (this.running) this.due.push(action);
    else this.soon(action);
  }

  /** The next thing to happen will most likely be input from `source`. */
  expect(source: Source): void {
    this.expected = source;
    if (!this.running) this.schedule();
  }

  /** As `expect`, but only in a delivery. */
  expectNext(source: Source): void {
    if (this.running) this.expected = source;
  }

  /** What is being delivered may leave work to promises, so the event loop has a turn after it. */
  interrupt(): void {
    this.runUntil = -Infinity;
  }

  /** In a delivery, stays awake for a while or until `isDone`, which the caller may then have to wait for. */
  linger(isDone: () => boolean): void {
    if (!this.running) return;
    const began = this.loop.now();
    while (!isDone()) {
      if (this.isOver(began, this.loop.now())) return;
      this.loop.giveWay();
    }
  }

  private schedule(): void {
    if (this.scheduled || this.loop.now() < this.restUntil) return;
    this.scheduled = true;
    this.loop.nextTurn(this.run);
  }

  private readonly run = (): void => {
    this.scheduled = false;
    this.running = true;
    this.lookedAt = this.loop.now();
    this.runUntil = this.lookedAt + RUN_MS;
    while (this.expected && this.queued + this.due.length === 0) {
      const now = this.loop.now();
      if (now < this.restUntil || now >= this.runUntil || now - this.lookedAt >= LOOK_MS.atLeast) break;
      const source = this.expected;
      this.expected = undefined;
      const count = this.watch(source, now);
      if (count > 0) source.deliver(count);
      for (const action of this.due.splice(0)) action();
    }
    this.running = false;
    for (const action of this.due.splice(0)) this.soon(action);
    if (this.expected && this.queued === 0) this.schedule();
  };

  private watch(source: Source, began: number): number {
    for (const { loop } = this; ; loop.giveWay()) {
      const count = source.take();
      const now = loop.now();
      if (this.isOver(began, now)) return count;
      if (count > 0) {
        this.restUntil -= SPARED_MS / WASTE.share;
        return count;
      }
      if (now - this.lookedAt < LOOK_MS.every) continue;
      this.lookedAt = now;
      if (!loop.hasInput()) continue;
      // It may be this very input that has just come.
      const late = source.take();
      if (late === 0) this.charge(began, now);
      return late;
    }
  }

  /** Whether a watch has lasted too long, in which case it is charged for. */
  private isOver(began: number, now: number): boolean {
    if (now - began < WATCH_MS) return false;
    this.charge(began, now);
    return true;
  }

  private charge(began: number, now: number): void {
    const saved = now - WASTE.savedMs / WASTE.share;
    this.restUntil = Math.max(this.restUntil, saved) + Math.min(now - began, MOST_CHARGED_MS) / WASTE.share;
  }
}

export const poller = new Poller(nodeLoop);
