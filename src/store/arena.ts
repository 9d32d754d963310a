import { alignedBuffer, borrow } from '../base/buffers.js';
import { KiB } from '../base/geometry.js';

export const SLAB_BYTES = 256 * KiB;

/**
 * Hands out uninitialised buffers cut from slabs, which costs far less than allocating each. One live buffer keeps its
 * whole slab, so an arena serves buffers that die at about the same time.
 */
export class Arena {
  private slab: Buffer = Buffer.alloc(0);
  private used = 0;

  /** `allocate` gives a slab of at least that length. */
  constructor(private readonly allocate: (length: number) => Buffer = alignedBuffer) {}

  take(length: number): Buffer {
    if (length >= SLAB_BYTES / 4) return borrow(length);
    if (this.used + length > this.slab.length) {
      // Growing by steps keeps a store that does little cheap.
      this.slab = this.allocate(Math.min(SLAB_BYTES, 4 * Math.max(length, this.slab.length)));
      this.used = 0;
    }
    return this.slab.subarray(this.used, (this.used += length));
  }
}
