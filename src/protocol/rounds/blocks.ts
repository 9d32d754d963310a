import { BLOCK } from '../../base/geometry.js';
import type { Range } from '../../store/api.js';

/** The numbers of the blocks that a range touches. */
export function blocksOf({ offset, length }: Range): number[] {
  const blocks: number[] = [];
  for (let block = Math.floor(offset / BLOCK); block * BLOCK < offset + length; block++) blocks.push(block);
  return blocks;
}

/** Removes up to `count` blocks from the front of some ranges of whole blocks. */
export function takeBlocks(ranges: Range[], count: number): number[] {
  const blocks: number[] = [];
  for (let range; blocks.length < count && (range = ranges[0]);) {
    const length = Math.min(range.length, (count - blocks.length) * BLOCK);
    blocks.push(...blocksOf({ offset: range.offset, length }));
    if (length === range.length) ranges.shift();
    else ranges[0] = { offset: range.offset + length, length: range.length - length };
  }
  return blocks;
}

/** Cuts a list wherever the next item is not for the next block. */
export function stretches<T extends { block: number }>(items: readonly T[]): T[][] {
  const all: T[][] = [];
  items.forEach((item, i) => (items[i - 1]?.block === item.block - 1 ? all.at(-1)!.push(item) : all.push([item])));
  return all;
}

/** Some of a chunk's blocks, at one bit each. */
export class BlockSet {
  size = 0;
  private readonly words: Int32Array;
  private cursor = 0;

  constructor(blocks: number) {
    this.words = new Int32Array(Math.ceil(blocks / 32));
  }

  add(blocks: readonly number[]): void {
    for (const block of blocks) {
      const bit = 1 << (block & 31);
      if (!(this.words[block >> 5]! & bit)) this.size++;
      this.words[block >> 5]! |= bit;
    }
  }

  /** Removes up to `count`, going on from where it last stopped so that each gets its turn. */
  take(count: number): number[] {
    const { words } = this;
    const blocks: number[] = [];
    while (blocks.length < count && this.size > 0) {
      const word = words[this.cursor]!;
      if (word !== 0) {
        blocks.push(this.cursor * 32 + 31 - Math.clz32(word & -word));
        this.size--;
      }
      if ((words[this.cursor] = word & (word - 1)) === 0) this.cursor = (this.cursor + 1) % words.length;
    }
    return blocks;
  }
}
