import { keepSpecimen } from '../base/specimens.js';
import { Deferral } from './deferral.js';
import type { BlockSink } from './overwrites.js';
import type { SlotPiece } from './slot-files.js';
import { blockChecksum, type Place, setEntry } from './table.js';

/** Blocks that a checkpoint writes together. Each gets its entry as it is added. */
export class BlockBatch implements BlockSink {
  readonly pieces: SlotPiece[] = [];

  constructor(readonly deferral: Deferral) {}

  /** No data makes the block unknown. Its entry is deferred, unless the slot is new and has its `table` at hand. */
  add(place: Place, number: number, data: Buffer | undefined, stamp: number, table?: Buffer): void {
    const checksum = data && blockChecksum(place, number, data);
    if (table) setEntry(table, place, number, stamp, checksum);
    else this.deferral.add(place, number, stamp, checksum);
    if (!data) return;
    const last = this.pieces.at(-1);
    if (last?.slot === place.slot && last.first + last.data.length === number) last.data.push(data);
    else this.pieces.push({ slot: place.slot, first: number, data: [data] });
  }
}

keepSpecimen(new BlockBatch(Deferral.blank(0, new Set(), 0)));
