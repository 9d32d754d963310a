import { KiB, MiB } from '../base/geometry.js';

/** Charged for each piece of work on top of its data, so that the number of requests is bounded too. */
export const OVERHEAD = 4 * KiB;
/** What a connection may always hold. */
export const RESERVE = 32 * KiB + OVERHEAD;
export const CONNECTION_BYTES = 16 * MiB;
export const POOL_BYTES = 48 * MiB;

export interface Pool {
  free: number;
}

/**
 * The memory that one connection holds in requests and unsent replies. Beyond its reserve it borrows from a pool, but
 * never more than it leaves there. So however many connections are stuck, the rest go on, and none ever has to wait
 * for another.
 */
export class Budget {
  held = 0;

  constructor(private readonly pool: Pool) {}

  /** How much more may be taken now. With nothing held, that is at least the reserve. */
  get room(): number {
    const share = Math.floor((this.pool.free + this.borrowed) / 2);
    return Math.min(CONNECTION_BYTES, RESERVE + share) - this.held;
  }

  take(bytes: number): void {
    this.pool.free += this.borrowed;
    this.held += bytes;
    this.pool.free -= this.borrowed;
  }

  release(bytes: number): void {
    this.take(-bytes);
  }

  private get borrowed(): number {
    return Math.max(0, this.held - RESERVE);
  }
}
