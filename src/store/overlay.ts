import { BLOCK, SECTOR } from '../base/geometry.js';
import { BlockList } from './block-list.js';
import type { Chunk } from './chunk.js';
import type { Place } from './table.js';

const ALL_SECTORS = 0xff;

/** A block's content since the last checkpoint. It never changes: a later write makes a new one. */
export interface Block {
  /** In its extent. */
  readonly number: number;
  /** None if the block is unknown. */
  readonly data: Buffer | undefined;
  /** A bit for each sector of `data` that counts. The others are still to be taken from the slot. */
  readonly sectors: number;
  readonly stamp: number;
  /** Whether a replay of the journal would need the slot's copy to rebuild it. True of every partial block. */
  readonly dependent: boolean;
}

export const wholeBlock = (number: number, data: Buffer | undefined, stamp: number): Block => ({
  number,
  data,
  sectors: ALL_SECTORS,
  stamp,
  dependent: false,
});
export const isPartial = (block: Block): boolean => block.sectors !== ALL_SECTORS;

/** `at` is a byte of the extent. */
export function partialBlock(at: number, bytes: Buffer, stamp: number): Block {
  const offset = at % BLOCK;
  const data = Buffer.alloc(BLOCK);
  bytes.copy(data, offset);
  const sectors = ((1 << (bytes.length / SECTOR)) - 1) << (offset / SECTOR);
  return { number: Math.floor(at / BLOCK), data, sectors, stamp, dependent: true };
}

/** Copies the sectors that count. */
export function paint({ data, sectors }: Block, into: Buffer, at: number): void {
  if (sectors === ALL_SECTORS) return into.set(data!, at);
  for (let i = 0; i < BLOCK / SECTOR; i++) {
    if (sectors & (1 << i)) data!.copy(into, at + i * SECTOR, i * SECTOR, (i + 1) * SECTOR);
  }
}

/** `top` is partial, so it cannot make an unknown block known. */
export function mergeBlocks(bottom: Block, top: Block, dependent: boolean): Block {
  if (!bottom.data) return wholeBlock(top.number, undefined, top.stamp);
  const data = Buffer.from(bottom.data);
  paint(top, data, 0);
  return { number: top.number, data, sectors: bottom.sectors | top.sectors, stamp: top.stamp, dependent };
}

/** Where a checkpoint in progress is putting an extent. */
export interface Move extends Place {
  /** The overlays that have since been split off the one that it took. */
  offshoots: Overlay[] | undefined;
}

/** The blocks of one extent that its slot does not hold yet. Clones share it until one of them changes the extent. */
export class Overlay {
  /** Their entries for this extent are all equal. */
  readonly users: Chunk[];
  move: Move | undefined;
  /** The space that writing it out will take. */
  owedBytes = 0;
  /** What writing it out will have to copy from a shared slot. */
  copyBytes = 0;

  constructor(
    readonly index: number,
    user: Chunk,
    readonly blocks = new BlockList<Block>(),
  ) {
    this.users = [user];
  }
}
