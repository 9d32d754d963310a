// One generation of the catalog: a series of checksummed frames, twice in each directory.
import { crc32 } from '@node-rs/crc32';
import { borrow, giveBack, LEAST_BORROWED } from '../base/buffers.js';
import { AshlarError } from '../base/errors.js';
import { BLOCK, MiB, roundUp } from '../base/geometry.js';
import type { Disk } from './disk.js';
import { FORMAT_VERSION } from './geometry.js';
import type { Io } from './io.js';
import { type Copies, onEach, openCopies, type StableFile } from './stable-file.js';

/** `carried` is replayed before the journal and `overflow` after it, but only if no later checkpoint follows. */
const FRAME_KINDS = ['maps', 'carried', 'overflow', 'deferrals'] as const;
export type FrameKind = (typeof FRAME_KINDS)[number];

const HEADER_BYTES = 12;
const FRAME_BYTES = MiB;
const WINDOW_BYTES = 4 * MiB;
/** In a longer catalog, a restart reads further copies only where the first is bad. */
const CHECK_ALL_BYTES = 64 * MiB;

export const catalogNames = (generation: number): string[] => [`catalog-${generation}-a`, `catalog-${generation}-b`];

/** Reads one copy in long strides. A slice is valid until the next is asked for. */
class Window {
  unreadable = false;
  private start = 0;
  private memory = Buffer.alloc(0);
  private bytes = this.memory;

  constructor(
    private readonly file: StableFile,
    private readonly end: number,
  ) {}

  async slice(at: number, length: number): Promise<Buffer> {
    if (at < this.start || at + length > this.start + this.bytes.length) {
      this.start = at;
      const stride = Math.max(length, Math.min(WINDOW_BYTES, this.end - at));
      if (stride > this.memory.length) this.memory = Buffer.allocUnsafe(stride);
      this.bytes = this.memory.subarray(0, stride);
      this.unreadable = !(await this.file.read(this.bytes, at));
    }
    return this.bytes.subarray(at - this.start, at - this.start + length);
  }
}

export class CatalogFile {
  private constructor(
    readonly copies: Copies,
    private readonly salt: number,
    readonly generation: number,
    public length: number,
  ) {}

  static async open(io: Io, disks: readonly Disk[], salt: number, generation: number, length: number) {
    return new CatalogFile(await openCopies(io, disks, ...catalogNames(generation)), salt, generation, length);
  }

  /** Durable on return, but part of the catalog only once a superblock gives the new length. */
  async append(kind: FrameKind, records: readonly Buffer[]): Promise<void> {
    for (let next = 0; next < records.length;) {
      const first = next;
      let length = 0;
      do length += records[next++]!.length;
      while (next < records.length && HEADER_BYTES + length + records[next]!.length <= FRAME_BYTES);
      // Padding keeps an append from touching a physical sector that holds an earlier frame.
      const bytes = roundUp(HEADER_BYTES + length, BLOCK);
      const memory = borrow(bytes < LEAST_BORROWED ? bytes : Math.max(bytes, FRAME_BYTES));
      const frame = memory.subarray(0, bytes);
      frame.writeUInt32LE(length, 4);
      frame.writeUInt16LE(FORMAT_VERSION, 8);
      frame.writeUInt16LE(FRAME_KINDS.indexOf(kind), 10);
      const end = records.slice(first, next).reduce((at, record) => at + record.copy(frame, at), HEADER_BYTES);
      frame.fill(0, end).writeUInt32LE(this.checksum(frame.subarray(0, end), this.length), 0);
      await onEach(this.copies, (file) => file.writeThrough(frame, this.length));
      giveBack(memory);
      this.length += frame.length;
    }
  }

  /**
   * Visits every frame that some copy has, in memory that is then reused. `flawed` means that a copy lacks one, and
   * `lost` that all do.
   */
  async read(visit: (kind: FrameKind, records: Buffer, at: number) => void) {
    const windows = this.copies.map((file) => new Window(file, this.length));
    const sizes = await Promise.all(this.copies.map((file) => file.size()));
    const result = { flawed: sizes.some((size) => size < this.length), lost: false };
    for (let at = 0; at < this.length;) {
      let good: Buffer | undefined;
      for (const window of windows) {
        const frame = await this.frameAt(window, at);
        good ??= frame;
        if (!frame) result.flawed = true;
        else if (this.length > CHECK_ALL_BYTES) break;
      }
      if (good) {
        visit(FRAME_KINDS[good.readUInt16LE(10)]!, good.subarray(HEADER_BYTES), at);
      } else if (windows.every(({ unreadable }) => unreadable)) {
        throw new AshlarError('unavailable', `cannot read ${this.copies[0]!.path} or any copy of it: check the disk`);
      }
      result.lost ||= !good;
      at += good ? roundUp(good.length, BLOCK) : BLOCK;
    }
    return result;
  }

  private async frameAt(window: Window, at: number): Promise<Buffer | undefined> {
    const header = await window.slice(at, HEADER_BYTES);
    const length = HEADER_BYTES + header.readUInt32LE(4);
    const version = header.readUInt16LE(8);
    if (version < 1 || version > FORMAT_VERSION || at + length > this.length) return undefined;
    const frame = await window.slice(at, length);
    return frame.readUInt32LE(0) === this.checksum(frame, at) ? frame : undefined;
  }

  private checksum(frame: Buffer, at: number): number {
    return crc32(frame.subarray(4), crc32(`${this.generation}:${at}`, this.salt));
  }
}
