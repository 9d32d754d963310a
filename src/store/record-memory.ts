import { discard, dropUnusedPages } from '../base/buffers.js';
import { assert } from '../base/errors.js';
import { KiB, MAX_TRANSFER } from '../base/geometry.js';
import { Arena } from './arena.js';

/** Large enough that the arena cuts the longest write from one. */
const SLAB_BYTES = 5 * MAX_TRANSFER;
/** Writes that take this much between two calls of `shrink` will soon need the spare slabs. */
const BUSY_BYTES = SLAB_BYTES / 8;
/** After a pause no slab has its pages. They are fetched this far ahead of the writes. */
export const AHEAD_BYTES = 256 * KiB;

/** The slabs that were in use when a checkpoint began. */
export type Generation = readonly Buffer[];

/**
 * The memory of the records' bodies, in which written blocks stay until a checkpoint. It is used again after that.
 * Left to the collector, it would cause a full collection every second or two, and each discards compiled code.
 */
export class RecordMemory {
  private slabs: Buffer[] = [];
  private readonly spare: Buffer[] = [];
  /** Those that have been let go. New ones in their place would bring on a full collection. */
  private readonly abandoned: WeakRef<Buffer>[] = [];
  private arena = this.newArena();
  private recentBytes = 0;
  private takenBytes = 0;
  private cutBytes = 0;

  get hasSpare(): boolean {
    return this.spare.length > 0;
  }

  /** What has been taken, and is not yet to be used again. */
  get bytes(): number {
    return this.takenBytes;
  }

  /** Uninitialised. */
  take(length: number): Buffer {
    this.takenBytes += length;
    this.recentBytes += length;
    return this.arena.take(length);
  }

  copyOf(body: Buffer): Buffer {
    const copy = this.take(body.length);
    copy.set(body);
    return copy;
  }

  /** What is copied from now on lies in other slabs. */
  cut(): Generation {
    this.arena = this.newArena();
    this.cutBytes = this.takenBytes;
    return this.slabs.splice(0);
  }

  /** `held` is all that the store still keeps of its records. No query that began before that may be running. */
  reuse(generation: Generation, held: Iterable<Buffer>): void {
    const freed = new Set(generation.map(({ buffer }) => buffer));
    for (const { buffer } of held) assert(!freed.has(buffer), 'a checkpoint lets go of the records before it');
    const whole = generation.filter(({ length }) => length === SLAB_BYTES);
    // Small slabs are not worth keeping. Spoiling them lets even a small store show a use after this point.
    for (const slab of generation) if (slab.length < SLAB_BYTES) slab.fill(0xdb);
    this.takenBytes -= this.cutBytes;
    this.keep(whole.length);
    this.spare.push(...whole);
  }

  /** Lets the spare slabs go if little was taken since the last call. */
  shrink(): void {
    if (this.recentBytes < BUSY_BYTES) this.keep(0);
    this.recentBytes = 0;
  }

  private keep(count: number): void {
    for (const slab of this.spare.splice(count)) {
      discard(slab);
      this.abandoned.push(new WeakRef(slab));
    }
  }

  private oldSlab(): Buffer | undefined {
    let slab = this.spare.pop();
    while (!slab && this.abandoned.length > 0) slab = this.abandoned.pop()!.deref();
    return slab;
  }

  private newArena(): Arena {
    const allocate = (length: number): Buffer => {
      // Memory is about to grow, which should not be on top of what large transfers have left.
      if (length === SLAB_BYTES && !this.hasSpare) dropUnusedPages();
      const slab = this.oldSlab() ?? Buffer.allocUnsafeSlow(length);
      this.slabs.push(slab);
      return slab;
    };
    return new Arena(SLAB_BYTES, allocate, AHEAD_BYTES);
  }
}
