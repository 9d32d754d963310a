// The journal is a ring of sectors, each with its own checksum and its position, a count that never wraps. So every
// sector is provably new, old (from an earlier lap) or damaged, which is what tells a torn write from decay.
import { crc32 } from '@node-rs/crc32';
import { alignedBuffer } from '../base/buffers.js';
import { BLOCK, SECTOR, roundUp } from '../base/geometry.js';
import { FORMAT_VERSION, forEachRun } from './geometry.js';

const PAYLOAD = SECTOR - 16;
const POSITION_AT = PAYLOAD;
const INDEX_AT = PAYLOAD + 6;
const COUNT_AT = PAYLOAD + 8;
const VERSION_AT = PAYLOAD + 10;
const CHECKSUM_AT = PAYLOAD + 12;

/** Groups fill whole blocks, so that writing one never touches a physical sector of another. */
export const SECTORS_PER_BLOCK = BLOCK / SECTOR;
export const MAX_GROUP_SECTORS = 2 ** 16 - SECTORS_PER_BLOCK;

export const sectorsFor = (bytes: number): number => roundUp(Math.ceil(bytes / PAYLOAD), SECTORS_PER_BLOCK);

/** Lays groups out, in memory that the next group reuses. */
export class GroupWriter {
  private buffer: Buffer = Buffer.alloc(0);
  /** The checksummed part of each sector. */
  private covered: Buffer[] = [];

  constructor(private readonly salt: number) {}

  group(records: readonly Buffer[], position: number): Buffer {
    const count = sectorsFor(records.reduce((sum, record) => sum + record.length, 0));
    const buffer = this.reserve(count);
    let end = 0;
    for (const record of records) {
      buffer.set(record, end);
      end += record.length;
    }
    buffer.fill(0, end, count * PAYLOAD);
    for (let i = count - 1; i >= 0; i--) {
      buffer.copyWithin(i * SECTOR, i * PAYLOAD, (i + 1) * PAYLOAD);
      this.seal(i, position + i, i, count);
    }
    return buffer;
  }

  /** Sectors of lap zero, which is older than any group. */
  blank(first: number, count: number): Buffer {
    const buffer = this.reserve(count).fill(0);
    for (let i = 0; i < count; i++) this.seal(i, first + i, 0, 0);
    return buffer;
  }

  private reserve(count: number): Buffer {
    if (this.buffer.length < count * SECTOR) {
      this.buffer = alignedBuffer(Math.max(count * SECTOR, 2 * this.buffer.length));
      this.covered = [];
    }
    return this.buffer.subarray(0, count * SECTOR);
  }

  private seal(sector: number, position: number, index: number, count: number): void {
    const { buffer } = this;
    const at = sector * SECTOR;
    buffer.writeUIntLE(position, at + POSITION_AT, 6);
    buffer.writeUInt16LE(index, at + INDEX_AT);
    buffer.writeUInt16LE(count, at + COUNT_AT);
    buffer.writeUInt16LE(FORMAT_VERSION, at + VERSION_AT);
    const covered = (this.covered[sector] ??= buffer.subarray(at, at + CHECKSUM_AT));
    buffer.writeUInt32LE(crc32(covered, this.salt), at + CHECKSUM_AT);
  }
}

export interface Scan {
  /** The records of each whole group from the start on. */
  groups: Buffer[];
  /** The last of them as it is stored. No earlier one can be unsynced. */
  last: { position: number; sectors: Buffer } | undefined;
  /** What follows them. After `damaged`, acknowledged records may be missing. */
  ending: 'clean' | 'torn' | 'damaged';
  /** A position beyond any that the file can hold, from which a new journal can start. */
  restart: number;
  /** Runs of sectors that are damaged in some copy. */
  rotten: { first: number; count: number }[];
}

/** Reads the ring from `start`, taking each sector from any copy that has it. */
export function scanJournal(copies: readonly Buffer[], salt: number, start: number): Scan {
  const size = copies[0]!.length / SECTOR;
  const held = copies.map((copy) => positionsIn(copy, salt));
  const offsetOf = (position: number): number => (position % size) * SECTOR;
  const copyWith = (position: number): Buffer | undefined =>
    copies[held.findIndex((positions) => positions[position % size] === position)];
  const isOld = (position: number): boolean =>
    held.some((positions) => positions[position % size]! >= 0 && positions[position % size]! < position);
  const span = (first: number, count: number): number[] => Array.from({ length: count }, (_, i) => first + i);
  const gather = (positions: number[], bytes: number): Buffer => {
    const all = Buffer.allocUnsafe(positions.length * bytes);
    positions.forEach((at, i) => copyWith(at)!.copy(all, i * bytes, offsetOf(at), offsetOf(at) + bytes));
    return all;
  };

  const groups: Buffer[] = [];
  let last: number[] | undefined;
  let end = start;
  let next: number[];
  for (;;) {
    const witness = span(end, SECTORS_PER_BLOCK).find(copyWith);
    const count = witness === undefined ? 0 : copyWith(witness)!.readUInt16LE(offsetOf(witness) + COUNT_AT);
    next = span(end, Math.max(count, SECTORS_PER_BLOCK));
    if (!next.every(copyWith)) break;
    groups.push(gather(next, PAYLOAD));
    last = next;
    end += next.length;
  }

  // One old sector proves that the next group was never completed, so never acknowledged. But only one group is
  // written at a time, so any sector of a later group proves that it was.
  let ending: Scan['ending'] = next.some(isOld) ? 'clean' : 'damaged';
  let newest = end;
  held.forEach((positions, copy) =>
    positions.forEach((position) => {
      if (position < end) return;
      newest = Math.max(newest, position);
      if (position - copies[copy]!.readUInt16LE(offsetOf(position) + INDEX_AT) > end) ending = 'damaged';
      else if (ending === 'clean') ending = 'torn';
    }),
  );

  const rotten: Scan['rotten'] = [];
  const isRotten = (block: number): boolean =>
    held.some((positions) =>
      positions.subarray(block * SECTORS_PER_BLOCK, (block + 1) * SECTORS_PER_BLOCK).includes(-1),
    );
  forEachRun(0, size / SECTORS_PER_BLOCK, isRotten, (first, count) =>
    rotten.push({ first: first * SECTORS_PER_BLOCK, count: count * SECTORS_PER_BLOCK }),
  );
  return {
    groups,
    last: last && { position: last[0]!, sectors: gather(last, SECTOR) },
    ending,
    restart: roundUp(newest, SECTORS_PER_BLOCK) + size,
    rotten,
  };
}

/** Each sector's position, or -1 if it is damaged. */
function positionsIn(ring: Buffer, salt: number): Float64Array {
  const size = ring.length / SECTOR;
  return new Float64Array(size).map((_, sector) => {
    const at = sector * SECTOR;
    const position = ring.readUIntLE(at + POSITION_AT, 6);
    const sound = crc32(ring.subarray(at, at + CHECKSUM_AT), salt) === ring.readUInt32LE(at + CHECKSUM_AT);
    return sound && position % size === sector ? position : -1;
  });
}
