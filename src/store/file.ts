import fs from 'node:fs';
import { promisify } from 'node:util';
import { errnoOf } from '../base/errors.js';
import { BLOCK, KiB, MiB } from '../base/geometry.js';
import type { DiskFile } from './disk.js';
import { alignedBuffer, disableReadahead, punchHole, readCached } from './syscalls.js';

const { O_CREAT, O_DIRECT, O_DSYNC, O_RDONLY, O_RDWR } = fs.constants;
const open = promisify(fs.open);
const close = promisify(fs.close);
const read = promisify(fs.read);
const writev = promisify(fs.writev);
const fdatasync = promisify(fs.fdatasync);
const fstat = promisify(fs.fstat);
const ftruncate = promisify(fs.ftruncate);

/** Up to here, copying from the page cache costs the event loop less than a trip through the thread pool. */
const INLINE_READ = 128 * KiB;
const BOUNCE_BYTES = MiB;
const SPARE_BOUNCES = 16;
const bounces: Buffer[] = [];

/** Runs `use` with aligned memory of this length. */
async function bounced(length: number, use: (buffer: Buffer) => Promise<void>): Promise<void> {
  if (length > BOUNCE_BYTES) return use(alignedBuffer(length));
  const buffer = bounces.pop() ?? alignedBuffer(BOUNCE_BYTES);
  await use(buffer.subarray(0, length));
  if (bounces.length < SPARE_BOUNCES) bounces.push(buffer);
}

async function readAll(fd: number, into: Buffer, position: number): Promise<void> {
  for (let done = 0; done < into.length;) {
    const { bytesRead } = await read(fd, into, done, into.length - done, position + done);
    if (bytesRead === 0) return void into.fill(0, done);
    done += bytesRead;
  }
}

async function writeAll(fd: number, data: readonly Buffer[], position: number): Promise<void> {
  let left = data.reduce((sum, part) => sum + part.length, 0);
  while (left > 0) {
    const { bytesWritten } = await writev(fd, data, position);
    left -= bytesWritten;
    position += bytesWritten;
    if (left > 0) data = [Buffer.concat(data).subarray(bytesWritten)];
  }
}

const isAligned = (buffer: Buffer, position: number): boolean => buffer.length % BLOCK === 0 && position % BLOCK === 0;

/** A file that is open twice: through the page cache and, where the file system allows it, past it. */
export class File implements DiskFile {
  private directWorks: boolean;
  private closed = false;

  private constructor(
    private readonly fd: number,
    private readonly direct: number | undefined,
  ) {
    this.directWorks = direct !== undefined;
  }

  static async open(path: string, readOnly: boolean): Promise<File> {
    const access = readOnly ? O_RDONLY : O_RDWR;
    const fd = await open(path, readOnly ? access : access | O_CREAT, 0o600);
    // Readahead would pull in pages beside those asked for, which a direct write may be changing.
    disableReadahead(fd);
    try {
      return new File(fd, await open(path, access | O_DIRECT | O_DSYNC));
    } catch (error) {
      if (errnoOf(error) === 'EINVAL') return new File(fd, undefined);
      await close(fd);
      throw error;
    }
  }

  read(into: Buffer, position: number): Promise<void> {
    if (into.length <= INLINE_READ && readCached(this.fd, into, position)) return Promise.resolve();
    return readAll(this.fd, into, position);
  }

  write(data: readonly Buffer[], position: number): Promise<void> {
    return writeAll(this.fd, data, position);
  }

  async writeThrough(data: Buffer, position: number): Promise<void> {
    const written = await this.directly(data, position, (fd, buffer) => {
      data.copy(buffer);
      return writeAll(fd, [buffer], position);
    });
    if (written) return;
    await this.write([data], position);
    await this.sync();
  }

  async readThrough(into: Buffer, position: number): Promise<void> {
    const filled = await this.directly(into, position, async (fd, buffer) => {
      const { bytesRead } = await read(fd, buffer, 0, buffer.length, position);
      buffer.copy(into, 0, 0, bytesRead);
      // What follows a short read may not be aligned.
      await readAll(this.fd, into.subarray(bytesRead), position + bytesRead);
    });
    if (!filled) await this.read(into, position);
  }

  /** False if direct I/O is not to be had. Some file systems accept the flag and refuse the first transfer. */
  private async directly(like: Buffer, position: number, use: (fd: number, buffer: Buffer) => Promise<void>) {
    const fd = this.direct;
    if (fd === undefined || !this.directWorks || !isAligned(like, position)) return false;
    try {
      await bounced(like.length, (buffer) => use(fd, buffer));
      return true;
    } catch (error) {
      if (errnoOf(error) !== 'EINVAL') throw error;
      return (this.directWorks = false);
    }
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
    await Promise.all([close(this.fd), this.direct === undefined || close(this.direct)]);
  }
}
