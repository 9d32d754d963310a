import { BLOCK } from '../base/geometry.js';
import { inDiskOrder } from './geometry.js';
import { type Block, wholeBlock } from './overlay.js';
import type { Place } from './table.js';

const BUCKETS = 2 ** 12;
/** An entry's words. `NEXT` is the number of the next entry in its bucket. Entry 0, like slot 0, means none. */
const [SLOT, NONCE, BLOCK_NUMBER, START, NEXT, WORDS] = [0, 1, 2, 3, 4, 5];

/** Takes a block that is to be written in place. */
export interface BlockSink {
  add(place: Place, number: number, data: Buffer, stamp: number): void;
}

/** Blocks by their slot and number, in a few flat arrays. */
export class BlockTable {
  private readonly buckets = new Uint32Array(BUCKETS);
  private words = new Uint32Array(16 * WORDS);
  private readonly stamps = [0];
  /** Each block lies at its `START` in one of these. A view for each would outlive the young generation. */
  readonly data: (Buffer | undefined)[] = [undefined];

  add({ slot, nonce }: Place, number: number, data: Buffer, stamp: number, start = 0): void {
    const entry = this.find(slot, number, number + 1) || this.append(slot, nonce, number);
    this.stamps[entry] = stamp;
    this.data[entry] = data;
    this.words[entry * WORDS + START] = start;
  }

  /** An entry for one of a slot's blocks in [from, to), or 0. The search goes on `after` one that it has found. */
  find(slot: number, from = 0, to = Infinity, after = 0): number {
    const { words } = this;
    let entry = after === 0 ? this.buckets[slot % BUCKETS]! : words[after * WORDS + NEXT]!;
    for (; entry !== 0; entry = words[entry * WORDS + NEXT]!) {
      const number = words[entry * WORDS + BLOCK_NUMBER]!;
      if (words[entry * WORDS + SLOT] === slot && number >= from && number < to) break;
    }
    return entry;
  }

  block(entry: number): Block {
    return wholeBlock(this.words[entry * WORDS + BLOCK_NUMBER]!, this.bytesOf(entry), this.stamps[entry]!);
  }

  /** Visits a slot's blocks in [from, to), in no order. */
  forEach(slot: number, from: number, to: number, visit: (block: Block) => void): void {
    for (let entry = 0; (entry = this.find(slot, from, to, entry)) !== 0;) visit(this.block(entry));
  }

  /** Removes a slot's blocks. */
  take(slot: number, visit?: (block: Block) => void): void {
    const { buckets, words } = this;
    for (let before = 0, entry = buckets[slot % BUCKETS]!; entry !== 0; entry = words[entry * WORDS + NEXT]!) {
      if (words[entry * WORDS + SLOT] !== slot) {
        before = entry;
        continue;
      }
      visit?.(this.block(entry));
      this.data[entry] = undefined;
      words[entry * WORDS + SLOT] = 0;
      if (before === 0) buckets[slot % BUCKETS] = words[entry * WORDS + NEXT]!;
      else words[before * WORDS + NEXT] = words[entry * WORDS + NEXT]!;
    }
  }

  /** Its entries, in the order of their places on the disk. */
  sorted(): Uint32Array {
    const { words } = this;
    const all = inDiskOrder(
      this.data.length,
      (entry) => words[entry * WORDS + SLOT]!,
      (entry) => words[entry * WORDS + BLOCK_NUMBER]!,
    );
    const first = all.findIndex((entry) => words[entry * WORDS + SLOT] !== 0);
    return all.subarray(first < 0 ? all.length : first);
  }

  send(entries: Uint32Array, sink: BlockSink): void {
    const { words, stamps } = this;
    for (const entry of entries) {
      const place = { slot: words[entry * WORDS + SLOT]!, nonce: words[entry * WORDS + NONCE]! };
      sink.add(place, words[entry * WORDS + BLOCK_NUMBER]!, this.bytesOf(entry), stamps[entry]!);
    }
  }

  private bytesOf(entry: number): Buffer {
    const data = this.data[entry]!;
    const start = this.words[entry * WORDS + START]!;
    return data.length === BLOCK ? data : data.subarray(start, start + BLOCK);
  }

  private append(slot: number, nonce: number, number: number): number {
    const entry = this.data.length;
    const at = entry * WORDS;
    if (at === this.words.length) {
      const words = new Uint32Array(2 * at);
      words.set(this.words);
      this.words = words;
    }
    const { buckets, words } = this;
    words[at + SLOT] = slot;
    words[at + NONCE] = nonce;
    words[at + BLOCK_NUMBER] = number;
    words[at + NEXT] = buckets[slot % BUCKETS]!;
    return (buckets[slot % BUCKETS] = entry);
  }
}

/**
 * Whole blocks that replace stored ones in a slot that nobody shares. Most of a database's writes are such, and an
 * overlay for each extent that they touch would be much of their cost. They count as the content of their slot.
 */
export class Overwrites {
  /**
   * Those since the last checkpoint began. A slot that has any has one user, which has no overlay for it. So no
   * writeback of the next checkpoint has to do with that slot.
   */
  fresh = new BlockTable();
  /** Those that the running checkpoint is writing. Nothing changes them, and anything may come on top. */
  leaving: BlockTable | undefined;

  /** A checkpoint begins. */
  cut(): BlockTable {
    const { fresh } = this;
    this.fresh = new BlockTable();
    return (this.leaving = fresh);
  }

  /** Whether any of a slot's blocks in [from, to) is here. */
  touch(slot: number, from: number, to: number): boolean {
    return this.fresh.find(slot, from, to) !== 0 || (this.leaving?.find(slot, from, to) ?? 0) !== 0;
  }

  /** Where a block is visited twice, the later counts. */
  forEach(slot: number, from: number, to: number, visit: (block: Block) => void): void {
    this.leaving?.forEach(slot, from, to, visit);
    this.fresh.forEach(slot, from, to, visit);
  }

  /** The block, if the running checkpoint is writing it. */
  leavingAt(slot: number, number: number): Block | undefined {
    const entry = this.leaving?.find(slot, number, number + 1);
    return entry ? this.leaving!.block(entry) : undefined;
  }
}
