// The Linux system calls that Node lacks, or leaves unfinished. The constants are the same on every architecture
// that Node runs on.
import fs from 'node:fs';
import { getSystemErrorName, promisify } from 'node:util';
import koffi from 'koffi';
import { RWF_NOWAIT } from '../base/aio-context.js';

const LOCK_EX = 2;
const LOCK_NB = 4;
const FALLOC_FL_KEEP_SIZE = 1;
const FALLOC_FL_PUNCH_HOLE = 2;
const POSIX_FADV_RANDOM = 1;

const read = promisify(fs.read);
const writev = promisify(fs.writev);
const libc = koffi.load('libc.so.6');
const flock = libc.func('int flock(int, int)');
const fallocate = libc.func('int fallocate(int, int, int64_t, int64_t)');
const fadvise = libc.func('int posix_fadvise(int, int64_t, int64_t, int)');
const preadv2 = libc.func('long preadv2(int, void *, int, int64_t, int)');

export function systemError(errno: number, call: string): Error {
  const code = getSystemErrorName(-errno);
  return Object.assign(new Error(`${code}: ${call} failed`), { code: code === 'ENOTSUP' ? 'EOPNOTSUPP' : code });
}

const lastError = (call: string): Error => systemError(koffi.errno(), call);

/** Fails with `EAGAIN` if another descriptor holds the lock. */
export function lock(fd: number): void {
  if (flock(fd, LOCK_EX | LOCK_NB) !== 0) throw lastError('flock');
}

export const punchHole = (fd: number, position: number, length: number): Promise<void> =>
  new Promise((resolve, reject) => {
    const mode = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
    fallocate.async(fd, mode, position, length, (error: Error | null, result: number) => {
      if (error || result !== 0) reject(error ?? lastError('fallocate'));
      else resolve();
    });
  });

export function disableReadahead(fd: number): void {
  fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
}

const vector = new BigUint64Array(2);

/** Fills `into` if the page cache holds all of it. Never waits for the disk. */
export function readCached(fd: number, into: Buffer, position: number): boolean {
  vector[0] = koffi.address(into);
  vector[1] = BigInt(into.length);
  return preadv2(fd, vector, 1, position, RWF_NOWAIT) === into.length;
}

/** What lies past the end reads as zeros. */
export async function readAll(fd: number, into: Buffer, position: number): Promise<void> {
  for (let done = 0; done < into.length;) {
    const { bytesRead } = await read(fd, into, done, into.length - done, position + done);
    if (bytesRead === 0) return void into.fill(0, done);
    done += bytesRead;
  }
}

export async function writeAll(fd: number, data: readonly Buffer[], position: number): Promise<void> {
  let left = data.reduce((sum, part) => sum + part.length, 0);
  while (left > 0) {
    const { bytesWritten } = await writev(fd, data, position);
    left -= bytesWritten;
    position += bytesWritten;
    if (left > 0) data = [Buffer.concat(data).subarray(bytesWritten)];
  }
}
