import { crc32 } from '@node-rs/crc32';
import { roundUp, SECTOR } from '../base/geometry.js';
import { forEachRun } from './geometry.js';
import { CHECKSUM_AT, COUNT_AT, INDEX_AT, PAYLOAD, POSITION_AT, SECTORS_PER_BLOCK } from './journal-format.js';

export interface Scan {
  /** The records of each whole group from the start on. */
  groups: Buffer[];
  /** The last of them as it is stored. No earlier one can be unsynced. */
  last: { position: number; sectors: Buffer } | undefined;
  /** What follows them. After `damaged`, acknowledged records may be missing. */
  ending: 'clean' | 'torn' | 'damaged';
  /** The position after them. */
  end: number;
  /** A position beyond any that the file can hold, from which a new journal can start. */
  restart: number;
  /** Runs of sectors that are damaged in some copy. */
  rotten: { first: number; count: number }[];
}

const span = (first: number, count: number): number[] => Array.from({ length: count }, (_, i) => first + i);

/** Finds what a ring of `size` sectors holds from `start` on, taking each sector from any copy that has it. */
export class JournalScanner {
  /** For each copy, each sector's position, or -1 if it is damaged. */
  private readonly held: Float64Array[];
  /** The sectors from `start` on, in order. Only what is filled takes memory. */
  private readonly lap: Buffer;
  /** The highest position of any sector, and the highest at which a sector's group begins. */
  private newest = -1;
  private newestGroup = -1;

  constructor(
    copies: number,
    private readonly size: number,
    private readonly salt: number,
    private readonly start: number,
  ) {
    this.held = Array.from({ length: copies }, () => new Float64Array(size).fill(-1));
    this.lap = Buffer.allocUnsafeSlow(size * SECTOR);
  }

  /** Takes one copy's sectors from the `first` on. They are not kept. */
  add(copy: number, first: number, sectors: Buffer): void {
    const { size, start } = this;
    for (let at = 0, sector = first; at < sectors.length; at += SECTOR, sector++) {
      const position = sectors.readUIntLE(at + POSITION_AT, 6);
      const sound = crc32(sectors.subarray(at, at + CHECKSUM_AT), this.salt) === sectors.readUInt32LE(at + CHECKSUM_AT);
      if (!sound || position % size !== sector) continue;
      this.held[copy]![sector] = position;
      this.newest = Math.max(this.newest, position);
      this.newestGroup = Math.max(this.newestGroup, position - sectors.readUInt16LE(at + INDEX_AT));
      if (position >= start && position < start + size)
        sectors.copy(this.lap, (position - start) * SECTOR, at, at + SECTOR);
    }
  }

  /** Once, when every sector has been added. */
  finish(): Scan {
    const { lap, start, size } = this;
    const spans: [from: number, to: number][] = [];
    let end = start;
    let next: number[];
    for (;;) {
      const witness = span(end, SECTORS_PER_BLOCK).find(this.has);
      const count = witness === undefined ? 0 : lap.readUInt16LE((witness - start) * SECTOR + COUNT_AT);
      next = span(end, Math.max(count, SECTORS_PER_BLOCK));
      if (!next.every(this.has)) break;
      spans.push([end - start, (end += next.length) - start]);
    }
    const [from, to] = spans.at(-1) ?? [0, 0];
    const sectors = Buffer.from(lap.subarray(from * SECTOR, to * SECTOR));
    for (let n = 0; n < to; n++) lap.copyWithin(n * PAYLOAD, n * SECTOR, n * SECTOR + PAYLOAD);

    // One old sector proves that the next group was never completed, so never acknowledged. But only one group is
    // written at a time, so any sector of a later group proves that it was.
    const isDamaged = !next.some(this.isOld) || this.newestGroup > end;
    return {
      groups: spans.map(([from, to]) => lap.subarray(from * PAYLOAD, to * PAYLOAD)),
      last: to > 0 ? { position: start + from, sectors } : undefined,
      ending: isDamaged ? 'damaged' : this.newest >= end ? 'torn' : 'clean',
      end,
      restart: roundUp(Math.max(this.newest, end), SECTORS_PER_BLOCK) + size,
      rotten: this.rotten(),
    };
  }

  private readonly has = (position: number): boolean =>
    position >= this.start &&
    position < this.start + this.size &&
    this.held.some((positions) => positions[position % this.size] === position);

  private readonly isOld = (position: number): boolean =>
    this.held.some((positions) => positions[position % this.size]! >= 0 && positions[position % this.size]! < position);

  private rotten(): Scan['rotten'] {
    const runs: Scan['rotten'] = [];
    const isRotten = (block: number): boolean =>
      this.held.some((positions) =>
        positions.subarray(block * SECTORS_PER_BLOCK, (block + 1) * SECTORS_PER_BLOCK).includes(-1),
      );
    forEachRun(0, this.size / SECTORS_PER_BLOCK, isRotten, (first, count) =>
      runs.push({ first: first * SECTORS_PER_BLOCK, count: count * SECTORS_PER_BLOCK }),
    );
    return runs;
  }
}
