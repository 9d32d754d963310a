import { borrow, prepare } from '../base/buffers.js';

/**
 * Hands out uninitialised buffers cut from slabs, which costs far less than allocating each. One live buffer keeps its
 * whole slab, so an arena serves buffers that die at about the same time.
 */
export class Arena {
  private slab: Buffer = Buffer.alloc(0);
  private used = 0;
  private prepared = 0;

  /**
   * `allocate` gives a slab of at least that length. A quarter of `slabBytes` or more is not cut from a slab. Slabs that
   * may lack their pages get them `aheadBytes` at a time.
   */
  constructor(
    private readonly slabBytes: number,
    private readonly allocate: (length: number) => Buffer,
    private readonly aheadBytes = 0,
  ) {}

  take(length: number): Buffer {
    if (length >= this.slabBytes / 4) return borrow(length);
    if (this.used + length > this.slab.length) {
      // Growing by steps keeps a store that does little cheap.
      this.slab = this.allocate(Math.min(this.slabBytes, 4 * Math.max(length, this.slab.length)));
      this.used = this.prepared = 0;
    }
    const start = this.used;
    this.used += length;
    if (this.aheadBytes > 0 && this.used > this.prepared) {
      this.prepared = Math.min(this.slab.length, this.used + this.aheadBytes);
      prepare(this.slab, start, this.prepared);
    }
    return this.slab.subarray(start, this.used);
  }
}
