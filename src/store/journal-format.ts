// The journal is a ring of sectors, each with its own checksum and its position, a count that never wraps. So every
// sector is provably new, old (from an earlier lap) or damaged, which is what tells a torn write from decay.
import { crc32 } from '@node-rs/crc32';
import { alignedBuffer } from '../base/buffers.js';
import { BLOCK, SECTOR, roundUp } from '../base/geometry.js';
import { FORMAT_VERSION } from './geometry.js';
import { type Change, encodeAt, recordBytes } from './records.js';

export const PAYLOAD = SECTOR - 16;
export const POSITION_AT = PAYLOAD;
export const INDEX_AT = PAYLOAD + 6;
export const COUNT_AT = PAYLOAD + 8;
const VERSION_AT = PAYLOAD + 10;
export const CHECKSUM_AT = PAYLOAD + 12;

/** Groups fill whole blocks, so that writing one never touches a physical sector of another. */
export const SECTORS_PER_BLOCK = BLOCK / SECTOR;
export const MAX_GROUP_SECTORS = 2 ** 16 - SECTORS_PER_BLOCK;

export const sectorsFor = (bytes: number): number => roundUp(Math.ceil(bytes / PAYLOAD), SECTORS_PER_BLOCK);

const CRC_POLYNOMIAL = 0xedb88320;

/** Continues a CRC-32 over a few whole words, for which the call into the library would cost more than the work. */
function crcOfWords(view: DataView, from: number, to: number, initial: number): number {
  let state = ~initial;
  for (let at = from; at < to; at += 4) {
    state ^= view.getInt32(at, true);
    for (let bit = 0; bit < 32; bit++) state = (state >>> 1) ^ (-(state & 1) & CRC_POLYNOMIAL);
  }
  return ~state;
}

/** Lays groups out, in memory that the next group reuses. */
export class GroupWriter {
  private buffer: Buffer = Buffer.alloc(0);
  private view = new DataView(this.buffer.buffer);
  /** The start of `buffer` that was last handed out. */
  private latest = this.buffer;
  /** The checksummed part of each sector. */
  private covered: Buffer[] = [];
  /** The checksum of a payload of zeros. Nearly half of the sectors of a lone block's group have one. */
  private readonly ofPadding: number;

  constructor(private readonly salt: number) {
    this.ofPadding = crc32(Buffer.alloc(PAYLOAD), salt);
  }

  group(changes: readonly Change[], position: number): Buffer {
    const count = sectorsFor(changes.reduce((sum, change) => sum + recordBytes(change), 0));
    const buffer = this.reserve(count);
    let end = 0;
    for (const change of changes) end = encodeAt(change, buffer, this.view, end);
    buffer.fill(0, end);
    for (let i = count - 1; i >= 0; i--) {
      const isPadding = i * PAYLOAD >= end;
      if (!isPadding) buffer.copyWithin(i * SECTOR, i * PAYLOAD, (i + 1) * PAYLOAD);
      this.seal(i, position + i, i, count, isPadding);
    }
    return buffer;
  }

  /** Sectors of lap zero, which is older than any group. */
  blank(first: number, count: number): Buffer {
    const buffer = this.reserve(count).fill(0);
    for (let i = 0; i < count; i++) this.seal(i, first + i, 0, 0, true);
    return buffer;
  }

  private reserve(count: number): Buffer {
    const length = count * SECTOR;
    if (this.latest.length === length) return this.latest;
    if (this.buffer.length < length) {
      this.buffer = alignedBuffer(Math.max(length, 2 * this.buffer.length));
      this.view = new DataView(this.buffer.buffer, this.buffer.byteOffset, this.buffer.length);
      this.covered = [];
    }
    return (this.latest = this.buffer.subarray(0, length));
  }

  private seal(sector: number, position: number, index: number, count: number, isPadding: boolean): void {
    const { buffer, view } = this;
    const at = sector * SECTOR;
    view.setUint32(at + POSITION_AT, position >>> 0, true);
    view.setUint16(at + POSITION_AT + 4, Math.floor(position / 2 ** 32), true);
    view.setUint16(at + INDEX_AT, index, true);
    view.setUint16(at + COUNT_AT, count, true);
    view.setUint16(at + VERSION_AT, FORMAT_VERSION, true);
    const checksum = isPadding
      ? crcOfWords(view, at + PAYLOAD, at + CHECKSUM_AT, this.ofPadding)
      : crc32((this.covered[sector] ??= buffer.subarray(at, at + CHECKSUM_AT)), this.salt);
    view.setUint32(at + CHECKSUM_AT, checksum, true);
  }
}
