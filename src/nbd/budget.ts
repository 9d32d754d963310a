import { KiB, MAX_TRANSFER, MiB } from '../base/geometry.js';

/** Charged for each piece of work on top of its data, so that the number of requests is bounded too. */
export const OVERHEAD = 4 * KiB;
/** The largest piece that a connection can start without borrowing. */
export const SMALL_PIECE = 32 * KiB;
/** What a connection may always hold. */
export const RESERVE = SMALL_PIECE + OVERHEAD;
export const CONNECTION_BYTES = 16 * MiB;
export const POOL_BYTES = 32 * MiB;
/** A line that has not moved for this long waits for memory that is stuck. The loss of a replica pauses it for less. */
export const PATIENCE_MS = 2000;

/**
 * The memory that a gateway's connections share. When it is short they wait in line for it, since a large request that
 * is cut to fit costs the servers several times as much. When it is _jammed_ they do not.
 */
export class Pool {
  jammed = false;

  private readonly line = new Set<Budget>();
  private patience: NodeJS.Timeout | undefined;
  private serving = false;

  constructor(public free = POOL_BYTES) {}

  isNext(budget: Budget): boolean {
    return this.line.size === 0 || this.line.values().next().value === budget;
  }

  join(budget: Budget): void {
    this.line.add(budget);
    this.patience ??= setTimeout(() => this.jam(), PATIENCE_MS).unref();
  }

  leave(budget: Budget): void {
    if (!this.line.delete(budget)) return;
    if (this.line.size > 0) return void this.patience?.refresh();
    clearTimeout(this.patience);
    this.patience = undefined;
  }

  /** Lets those in line go on, up to the first that cannot. */
  serve(): void {
    // With this much, any piece can be had.
    if (this.free >= 2 * MAX_TRANSFER) this.jammed = false;
    if (this.serving || this.line.size === 0) return;
    this.serving = true;
    for (const budget of this.line) {
      budget.onTurn();
      if (this.isNext(budget)) break;
    }
    this.serving = false;
  }

  private jam(): void {
    this.jammed = true;
    this.serve();
  }
}

/**
 * The memory that one connection holds in requests and unsent replies. Beyond its reserve it borrows from the pool, but
 * never more than it leaves there. However many connections are stuck, the rest go on with their reserves.
 */
export class Budget {
  held = 0;
  /** Called when a piece that had to wait for the pool should be asked for again. */
  onTurn = (): void => {};

  constructor(private readonly pool: Pool) {}

  /** How much more may be taken now. With nothing held, that is at least the reserve. */
  get room(): number {
    const share = Math.floor((this.pool.free + this.borrowed) / 2);
    return Math.min(CONNECTION_BYTES, RESERVE + share) - this.held;
  }

  /** How much of a piece may be started now: all of it, `SMALL_PIECE` bytes, or none. */
  allowance(bytes: number): number {
    const { pool } = this;
    const fits = bytes + OVERHEAD <= this.room;
    if (bytes <= SMALL_PIECE) return fits ? bytes : 0;
    const allowed = !pool.jammed && fits && pool.isNext(this);
    if (!allowed && this.held > 0) return 0;
    if (!allowed && !pool.jammed) {
      pool.join(this);
      return 0;
    }
    pool.leave(this);
    return allowed ? bytes : SMALL_PIECE;
  }

  take(bytes: number): void {
    this.pool.free += this.borrowed;
    this.held += bytes;
    this.pool.free -= this.borrowed;
  }

  release(bytes: number): void {
    this.take(-bytes);
    this.pool.serve();
  }

  /** Gives up its place in line, if it has one. */
  withdraw(): void {
    this.pool.leave(this);
    this.pool.serve();
  }

  private get borrowed(): number {
    return Math.max(0, this.held - RESERVE);
  }
}
