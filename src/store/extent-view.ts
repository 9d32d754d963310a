import { BLOCK } from '../base/geometry.js';
import { mark } from '../base/marks.js';
import type { Run } from './api.js';
import type { Chunk } from './chunk.js';
import { forEachRun } from './geometry.js';
import { type Block, isPartial, paint } from './overlay.js';
import type { Overwrites } from './overwrites.js';
import type { SlotFiles } from './slot-files.js';
import { blockChecksum, checksumIn, holdsData, isSound, type Place, stampIn } from './table.js';
import type { Tables } from './tables.js';

/**
 * Some blocks of one extent, as they were when the view was made. A checkpoint changes nothing that a view made
 * after it began will read, and waits for the views made before.
 */
export class ExtentView implements Place {
  readonly slot: number = 0;
  readonly nonce: number = 0;
  /** Indexed from `first`. Until `classify`, blocks in the slot count as data with the extent's highest stamp. */
  readonly kinds: Run['kind'][] = [];
  readonly stamps: number[] = [];
  private readonly recent: (Block | undefined)[];
  private readonly checksums: number[] = [];

  constructor(
    overwrites: Overwrites,
    chunk: Chunk,
    index: number,
    readonly first: number,
    readonly count: number,
  ) {
    const extent = chunk.peek(index);
    const overlay = chunk.overlays.get(index);
    if (typeof extent === 'object') ({ slot: this.slot, nonce: this.nonce } = extent);
    const recent = (this.recent = new Array<Block | undefined>(count).fill(undefined));
    overwrites.forEach(this.slot, first, first + count, (block) => (recent[block.number - first] = block));
    for (let number = first; number < first + count; number++) {
      const block = (recent[number - first] = overlay?.blocks.get(number) ?? recent[number - first]);
      if (typeof extent === 'number' || !extent.has(number)) {
        this.kinds.push('zero');
        this.stamps.push(typeof extent === 'number' ? extent : extent.zeroStamp);
      } else {
        this.kinds.push(block && !block.data ? 'unknown' : 'data');
        this.stamps.push(block?.stamp ?? extent.stamp);
      }
    }
  }

  /** Whether the block's bytes come from the slot, in whole or in part. */
  readonly isStored = (i: number): boolean => {
    const block = this.recent[i];
    return this.kinds[i] === 'data' && (!block || isPartial(block));
  };

  /** Learns the stored blocks' kinds and stamps from the table. */
  async classify(tables: Tables, thorough = false): Promise<void> {
    if (!this.kinds.some((_, i) => this.isStored(i))) return;
    const table = (thorough ? undefined : tables.glance(this.slot)) ?? (await tables.get(this, thorough));
    for (let i = 0; i < this.count; i++) {
      this.checksums.push(checksumIn(table, this.first + i));
      if (!this.isStored(i)) continue;
      const sound = isSound(table, this, this.first + i);
      if (!sound) mark('store.table-entry-damaged');
      if (!sound || !holdsData(table, this.first + i)) this.kinds[i] = 'unknown';
      if (sound && !this.recent[i]) this.stamps[i] = stampIn(table, this.first + i);
    }
  }

  /** After `classify`, reads the blocks from the `from`th on. Those that fail their checksum turn unknown. */
  async fill(files: SlotFiles, from: number, into: Buffer, thorough = false): Promise<void> {
    const to = from + into.length / BLOCK;
    const runs: [number, number][] = [];
    forEachRun(from, to, this.isStored, (i, count) => runs.push([i, count]));
    const isGood = (block: number, data: Buffer): boolean =>
      blockChecksum(this, block, data) === this.checksums[block - this.first];
    for (const [i, count] of runs) {
      const part = count === to - from ? into : into.subarray((i - from) * BLOCK, (i - from + count) * BLOCK);
      for (const block of await files.read(this.slot, this.first + i, part, isGood, thorough)) {
        mark('store.block-damaged');
        this.kinds[block - this.first] = 'unknown';
      }
    }
    for (let i = from; i < to; i++) {
      const at = (i - from) * BLOCK;
      const block = this.recent[i];
      if (this.kinds[i] !== 'data') into.fill(0, at, at + BLOCK);
      else if (block) paint(block, into, at);
    }
  }
}
