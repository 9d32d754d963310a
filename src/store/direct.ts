import fs from 'node:fs';
import { promisify } from 'node:util';
import { addressOf, alignedBuffer, borrow, giveBack } from '../base/buffers.js';
import { errnoOf } from '../base/errors.js';
import { BLOCK, KiB, MiB } from '../base/geometry.js';
import { type Aio, sharedAio } from './aio.js';
import { sharedLoneReads } from './lone-reads.js';
import { readAll, writeAll } from './syscalls.js';

const { O_DIRECT, O_DSYNC } = fs.constants;
const open = promisify(fs.open);
const close = promisify(fs.close);
const read = promisify(fs.read);
const statfs = promisify(fs.statfs);

/**
 * A small synced write to a quick disk costs less than handing it to another thread and back, so the event loop makes
 * it itself while the disk has nothing else of ours to do. The disk is judged by a moving mean, in which each write has
 * this `weight`: on a quick one too, a write now and then waits for another's sync.
 */
const INLINE = { bytes: 32 * KiB, slowMs: 1, weight: 1 / 16 };

/**
 * Larger ones go through the kernel's asynchronous I/O, which spares a thread three wake-ups. Not every file system
 * syncs such a write before it ends. These are the magic numbers of those that do: ext4 and XFS.
 */
const PROMPT = { bytes: 256 * KiB, fileSystems: [0xef53, 0x58465342] };

/** By size, which is a power of two. These are too small to be borrowed, and many are in use at once. */
const smallBounces = new Map<number, Buffer[]>([4, 8, 16, 32].map((size) => [size * KiB, []]));

/** Runs `use` with aligned memory of this length. */
async function bounced<T>(length: number, use: (buffer: Buffer) => Promise<T>): Promise<T> {
  const size = 2 ** (32 - Math.clz32(length - 1));
  const spare = smallBounces.get(size);
  const buffer = spare ? (spare.pop() ?? alignedBuffer(size)) : borrow(size);
  const result = await use(size === length ? buffer : buffer.subarray(0, length));
  if (!spare) giveBack(buffer);
  else if (spare.length * size < MiB) spare.push(buffer);
  return result;
}

const isAligned = (buffer: Buffer): boolean => addressOf(buffer) % BLOCK === 0;

/**
 * A file's I/O past the page cache. Each call resolves to false if that is not to be had: the range is not whole
 * blocks, or the file system accepted the flag and refuses the transfer.
 */
export class Direct {
  private works = true;
  private meanWriteMs = 2 * INLINE.slowMs;
  /** What was last written at once. It mostly comes again, and to find an address is slow. */
  private knownAligned: Buffer | undefined;

  private constructor(
    private readonly fd: number,
    private readonly syncing: number,
    private readonly aio: Aio | undefined,
    private readonly syncsPromptWrites: boolean,
  ) {}

  /** Only a `busy` file is worth the kernel's asynchronous I/O, or any time of the event loop's. */
  static async open(path: string, access: number, busy: boolean): Promise<Direct | undefined> {
    const syncsPromptWrites = busy && PROMPT.fileSystems.includes((await statfs(path)).type);
    let fd: number | undefined;
    try {
      fd = await open(path, access | O_DIRECT);
      const syncing = await open(path, access | O_DIRECT | O_DSYNC);
      return new Direct(fd, syncing, busy ? sharedAio() : undefined, syncsPromptWrites);
    } catch (error) {
      if (fd !== undefined) await close(fd);
      if (errnoOf(error) === 'EINVAL') return undefined;
      throw error;
    }
  }

  /** For reads and unsynced writes, unless the file system has refused direct I/O. */
  get descriptor(): number | undefined {
    return this.works ? this.fd : undefined;
  }

  /** `cached` is for what follows a short read, which may not be aligned. */
  async read(into: Buffer, position: number, cached: number): Promise<boolean> {
    if (!this.takes(into.length, position)) return false;
    if (!isAligned(into)) {
      return bounced(into.length, async (buffer) => {
        const filled = await this.read(buffer, position, cached);
        if (filled) buffer.copy(into);
        return filled;
      });
    }
    if (await this.aio?.read(this.fd, into, position)) return true;
    try {
      const { bytesRead } = await read(this.fd, into, 0, into.length, position);
      await readAll(cached, into.subarray(bytesRead), position + bytesRead);
      return true;
    } catch (error) {
      return this.refused(error);
    }
  }

  readAtOnce(into: Buffer, position: number): boolean {
    const { aio } = this;
    if (!aio || !this.takes(into.length, position)) return false;
    return sharedLoneReads()?.read(this.fd, into, position, aio.idle) ?? false;
  }

  write(data: readonly Buffer[], position: number): Promise<boolean> {
    return this.writeWith(data, position, (buffer) => writeAll(this.fd, [buffer], position));
  }

  writeAndSync(data: Buffer, position: number): Promise<boolean> {
    return this.writeWith([data], position, async (buffer) => {
      const began = performance.now();
      const aio = this.syncsPromptWrites && buffer.length <= PROMPT.bytes ? this.aio : undefined;
      if (!(await aio?.writePromptly(this.syncing, buffer, position))) await writeAll(this.syncing, [buffer], position);
      if (buffer.length <= INLINE.bytes) this.timeWrite(began);
    });
  }

  writeAndSyncAtOnce(data: Buffer, position: number): boolean {
    const { length } = data;
    if (length > INLINE.bytes || this.meanWriteMs >= INLINE.slowMs || !this.aio?.idle) return false;
    if (!this.takes(length, position) || (data !== this.knownAligned && !isAligned(data))) return false;
    this.knownAligned = data;
    const began = performance.now();
    try {
      return fs.writeSync(this.syncing, data, 0, length, position) === length;
    } catch (error) {
      return this.refused(error);
    } finally {
      this.timeWrite(began);
    }
  }

  async close(): Promise<void> {
    await Promise.all([close(this.fd), close(this.syncing)]);
  }

  private async writeWith(data: readonly Buffer[], position: number, write: (buffer: Buffer) => Promise<void>) {
    const length = data.reduce((sum, part) => sum + part.length, 0);
    if (!this.takes(length, position)) return false;
    try {
      if (data.length === 1 && isAligned(data[0]!)) await write(data[0]!);
      else {
        await bounced(length, (buffer) => {
          data.reduce((at, part) => at + part.copy(buffer, at), 0);
          return write(buffer);
        });
      }
      return true;
    } catch (error) {
      return this.refused(error);
    }
  }

  private timeWrite(began: number): void {
    this.meanWriteMs += INLINE.weight * (performance.now() - began - this.meanWriteMs);
  }

  private takes(length: number, position: number): boolean {
    return this.works && length > 0 && length % BLOCK === 0 && position % BLOCK === 0;
  }

  private refused(error: unknown): false {
    if (errnoOf(error) !== 'EINVAL') throw error;
    return (this.works = false);
  }
}
