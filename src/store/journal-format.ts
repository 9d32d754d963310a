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

/** Lays groups out, in memory that the next group reuses. */
export class GroupWriter {
  private buffer: Buffer = Buffer.alloc(0);
  private view = new DataView(this.buffer.buffer);
  /** The checksummed part of each sector. */
  private covered: Buffer[] = [];

  constructor(private readonly salt: number) {}

  group(changes: readonly Change[], position: number): Buffer {
    const count = sectorsFor(changes.reduce((sum, change) => sum + recordBytes(change), 0));
    const buffer = this.reserve(count);
    let end = 0;
    for (const change of changes) end = encodeAt(change, buffer, this.view, end);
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
      this.view = new DataView(this.buffer.buffer, this.buffer.byteOffset, this.buffer.length);
      this.covered = [];
    }
    return this.buffer.subarray(0, count * SECTOR);
  }

  private seal(sector: number, position: number, index: number, count: number): void {
    const { buffer, view } = this;
    const at = sector * SECTOR;
    view.setUint32(at + POSITION_AT, position >>> 0, true);
    view.setUint16(at + POSITION_AT + 4, Math.floor(position / 2 ** 32), true);
    view.setUint16(at + INDEX_AT, index, true);
    view.setUint16(at + COUNT_AT, count, true);
    view.setUint16(at + VERSION_AT, FORMAT_VERSION, true);
    const covered = (this.covered[sector] ??= buffer.subarray(at, at + CHECKSUM_AT));
    view.setUint32(at + CHECKSUM_AT, crc32(covered, this.salt), true);
  }
}
