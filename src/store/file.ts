import fs from 'node:fs';
import { promisify } from 'node:util';
import { KiB } from '../base/geometry.js';
import { sharedAio } from './aio.js';
import { Direct } from './direct.js';
import type { DiskFile, Piece } from './disk.js';
import { scatter } from './scatter.js';
import { disableReadahead, punchHole, readAll, readCached, writeAll } from './syscalls.js';

const { O_CREAT, O_RDONLY, O_RDWR } = fs.constants;
const open = promisify(fs.open);
const close = promisify(fs.close);
const fdatasync = promisify(fs.fdatasync);
const fstat = promisify(fs.fstat);
const ftruncate = promisify(fs.ftruncate);

/** Up to here, copying from the page cache costs the event loop less than a trip through the thread pool. */
const INLINE_READ = 128 * KiB;

/** A file that is reached through the page cache and, where the file system allows it, past it. */
export class File implements DiskFile {
  private closed = false;

  private constructor(
    private readonly fd: number,
    private readonly direct: Direct | undefined,
    private readonly uncached: boolean,
  ) {}

  static async open(path: string, readOnly: boolean, uncached: boolean): Promise<File> {
    const access = readOnly ? O_RDONLY : O_RDWR;
    const fd = await open(path, readOnly ? access : access | O_CREAT, 0o600);
    // Readahead would pull in pages beside those asked for, which a direct write may be changing.
    disableReadahead(fd);
    try {
      return new File(fd, await Direct.open(path, access, uncached), uncached);
    } catch (error) {
      await close(fd);
      throw error;
    }
  }

  /** For transfers past the page cache, if the file is meant to stay out of it and can. */
  private get uncachedFd(): number | undefined {
    return this.uncached ? this.direct?.descriptor : undefined;
  }

  read(into: Buffer, position: number): Promise<void> {
    return this.uncached ? this.readThrough(into, position) : this.readBuffered(into, position);
  }

  readAtOnce(into: Buffer, position: number): boolean {
    if (this.closed) return false;
    if (this.uncachedFd !== undefined) return this.direct!.readAtOnce(into, position);
    return into.length <= INLINE_READ && readCached(this.fd, into, position);
  }

  readNow(into: Buffer, position: number): boolean {
    try {
      return !this.closed && fs.readSync(this.fd, into, 0, into.length, position) === into.length;
    } catch {
      return false;
    }
  }

  tryRead(into: Buffer, position: number): Promise<boolean> {
    const fd = this.uncachedFd;
    return (fd !== undefined && sharedAio()?.read(fd, into, position)) || Promise.resolve(false);
  }

  async readThrough(into: Buffer, position: number): Promise<void> {
    if (!(await this.direct?.read(into, position, this.fd))) await this.readBuffered(into, position);
  }

  private readBuffered(into: Buffer, position: number): Promise<void> {
    return this.readAtOnce(into, position) ? Promise.resolve() : readAll(this.fd, into, position);
  }

  async write(data: readonly Buffer[], position: number): Promise<void> {
    if (!this.uncached || !(await this.direct?.write(data, position))) await writeAll(this.fd, data, position);
  }

  async scatter(pieces: readonly Piece[]): Promise<readonly Piece[]> {
    const aio = sharedAio();
    return aio ? scatter(aio, this.uncachedFd ?? this.fd, pieces) : pieces;
  }

  async writeThrough(data: Buffer, position: number): Promise<void> {
    if (await this.direct?.writeAndSync(data, position)) return;
    await writeAll(this.fd, [data], position);
    await this.sync();
  }

  writeThroughAtOnce(data: Buffer, position: number): boolean {
    return !this.closed && (this.direct?.writeAndSyncAtOnce(data, position) ?? false);
  }

  sync(): Promise<void> {
    return fdatasync(this.fd);
  }

  async size(): Promise<number> {
    return (await fstat(this.fd)).size;
  }

  truncate(size: number): Promise<void> {
    return ftruncate(this.fd, size);
  }

  punch(position: number, length: number): Promise<void> {
    return punchHole(this.fd, position, length);
  }

  async close(): Promise<void> {
    if (this.closed) return;
    this.closed = true;
    await Promise.all([close(this.fd), this.direct?.close()]);
  }
}
