import { assert } from '../base/errors.js';
import { BLOCK } from '../base/geometry.js';
import { TABLE_BYTES } from './table.js';

/** A slot's word holds its count of references above its count of stored blocks. */
const BLOCK_BITS = 9;
const REFERENCE = 2 ** BLOCK_BITS;

/**
 * Which slots are in use. A slot goes round: in use, released, warm, cold. Slot 0 means none.
 *
 * The last checkpoint or the journal may still refer to a released slot, and so may a read in progress. It turns warm
 * when a checkpoint that began after its release is durable, and cold when its space has been given back.
 */
export class Slots {
  /** Counts bytes that slots came to need from the file system. */
  claimedBytes = 0;
  /** Counts slots taken for whole extents. */
  wholeTakes = 0;
  released = new Set<number>();
  readonly warm: number[] = [];
  readonly cold: number[] = [];
  private words: Uint32Array;
  /** Of `usedBytes`, what the last checkpoint gave and no map that has been read accounts for yet. */
  private unseenBytes: number;
  /** Those released before `findFree`. They come round by themselves. */
  private circling: Set<number> | undefined = new Set();

  /** No slot from `end` on is in use or holds anything. */
  constructor(
    public end: number,
    public usedBytes: number,
  ) {
    this.end = Math.max(1, end);
    this.words = new Uint32Array(end + 64);
    this.unseenBytes = usedBytes;
  }

  /** Runs `retain`s of references that the last checkpoint had, whose space is therefore not new. */
  recall(retainAll: () => void): void {
    const { usedBytes, claimedBytes } = this;
    retainAll();
    const seenBytes = Math.min(this.usedBytes - usedBytes, this.unseenBytes);
    this.unseenBytes -= seenBytes;
    this.usedBytes -= seenBytes;
    this.claimedBytes = claimedBytes;
  }

  references(slot: number): number {
    return (this.words[slot] ?? 0) >>> BLOCK_BITS;
  }

  blocks(slot: number): number {
    return (this.words[slot] ?? 0) & (REFERENCE - 1);
  }

  /** Adds a reference by someone who needs `blocks` of the slot's blocks. */
  retain(slot: number, blocks = 0): void {
    if (slot >= this.words.length) {
      const words = new Uint32Array(slot + 64 + (slot >>> 3));
      words.set(this.words);
      this.words = words;
    }
    this.end = Math.max(this.end, slot + 1);
    const references = this.references(slot);
    assert(references < 2 ** 23 - 1, 'fewer than eight million chunks share an extent');
    if (references === 0) {
      this.usedBytes += TABLE_BYTES;
      if (this.released.size > 0) this.released.delete(slot);
    }
    this.words[slot]! += REFERENCE;
    if (blocks > this.blocks(slot)) this.resize(slot, blocks);
  }

  release(slot: number): void {
    assert(this.references(slot) > 0, 'a released slot was in use');
    this.words[slot]! -= REFERENCE;
    if (this.references(slot) > 0) return;
    this.resize(slot, 0);
    this.usedBytes -= TABLE_BYTES;
    this.released.add(slot);
    this.circling?.add(slot);
  }

  resize(slot: number, blocks: number): void {
    const added = blocks - this.blocks(slot);
    this.words[slot]! += added;
    this.usedBytes += added * BLOCK;
    this.claimedBytes += Math.max(0, added) * BLOCK;
  }

  /** A free slot. Only a whole extent may take a warm one, since it overwrites all that is left there. */
  take(whole: boolean): number {
    if (whole) this.wholeTakes++;
    this.claimedBytes += TABLE_BYTES;
    return (whole ? this.warm.pop() : undefined) ?? this.cold.pop() ?? this.end++;
  }

  /** Once every map has been read. Any slot that nothing refers to may hold the remains of an unfinished write. */
  findFree(): void {
    for (let slot = this.end - 1; slot > 0; slot--) {
      if (this.references(slot) === 0 && !this.circling!.has(slot)) this.warm.push(slot);
    }
    this.circling = undefined;
    this.usedBytes -= this.unseenBytes;
    this.unseenBytes = 0;
  }
}
