import { BLOCK } from '../base/geometry.js';

/** Room for a header beside data whose size is a power of two. */
const SLACK = 64;

/** Buffers that are used again, since a new one costs a `malloc`, and later the collector's time. */
export class Spares {
  /** By capacity. */
  private readonly free = new Map<number, ArrayBufferLike[]>();
  private freeBytes = 0;

  constructor(
    private readonly largest: number,
    private readonly maxFreeBytes: number,
  ) {}

  /** Its contents are arbitrary. */
  take(bytes: number): Buffer {
    let data = BLOCK;
    while (data + SLACK < bytes) data *= 2;
    const capacity = 2 * data > this.largest ? this.largest : data + SLACK;
    const spare = this.free.get(capacity)?.pop();
    if (spare) this.freeBytes -= capacity;
    return Buffer.from(spare ?? Buffer.allocUnsafeSlow(capacity).buffer, 0, bytes);
  }

  /** Takes back a buffer, given any part of it. */
  give({ buffer }: Buffer): void {
    const capacity = buffer.byteLength;
    // Otherwise sizes that are no longer asked for would keep all the room.
    if (this.freeBytes + capacity > this.maxFreeBytes) {
      this.free.clear();
      this.freeBytes = 0;
    }
    this.freeBytes += capacity;
    if (!this.free.get(capacity)?.push(buffer)) this.free.set(capacity, [buffer]);
  }
}
