import fs from 'node:fs';
import { readdir, rename, rm, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { AshlarError, errnoOf, messageOf } from '../base/errors.js';
import type { Disk } from './disk.js';
import { File } from './file.js';
import { lock } from './syscalls.js';

const fsync = promisify(fs.fsync);

function refusal(path: string, error: unknown): AshlarError {
  switch (errnoOf(error)) {
    case 'ENOENT':
      return new AshlarError('not-found', `data directory ${path} does not exist: create it, or mount its disk`);
    case 'ENOTDIR':
      return new AshlarError('invalid', `data directory ${path} is not a directory`);
    case 'EAGAIN':
      return new AshlarError(
        'in-use',
        `data directory ${path} is in use by another process: stop that one, or choose another directory`,
      );
    default:
      return new AshlarError('invalid', `cannot use data directory ${path}: ${messageOf(error)}`, { cause: error });
  }
}

/**
 * Opens a directory and locks it until `close` or the end of the process. With `readOnly`, files are neither created
 * nor opened for writing, so the directory may be on a read-only mount.
 */
export async function openDisk(path: string, { readOnly = false } = {}): Promise<Disk & { close(): void }> {
  let opened: number | undefined;
  try {
    opened = await promisify(fs.open)(path, fs.constants.O_RDONLY | fs.constants.O_DIRECTORY);
    if (!readOnly) fs.accessSync(path, fs.constants.W_OK);
    lock(opened);
  } catch (error) {
    if (opened !== undefined) fs.closeSync(opened);
    throw refusal(path, error);
  }
  const fd = opened;
  return {
    path,
    list: () => readdir(path),
    open: (name, uncached = false) => File.open(join(path, name), readOnly, uncached),
    rename: (from, to) => rename(join(path, from), join(path, to)),
    remove: (name) => rm(join(path, name), { force: true }),
    syncNames: () => fsync(fd),
    async space() {
      const { bsize, blocks, bavail } = await statfs(path);
      return { totalBytes: blocks * bsize, freeBytes: bavail * bsize };
    },
    close: () => fs.closeSync(fd),
  };
}
