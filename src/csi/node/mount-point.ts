import { lstat, mkdir, rmdir, unlink, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { AshlarError, errnoOf } from '../../base/errors.js';
import type { Step } from '../operations.js';
import { unmount } from './mounts.js';

/** Makes an empty file for a device or a directory for a file system, if it is not there. */
export async function makeMountPoint(path: string, block: boolean): Promise<void> {
  await mkdir(block ? dirname(path) : path, { recursive: true, mode: 0o750 });
  if (block) await writeFile(path, '', { flag: 'a', mode: 0o600 });
}

/** Unmounts and removes what `makeMountPoint` made. Anything that holds data is not that, and stays. */
export async function removeMountPoint(step: Step, path: string): Promise<void> {
  await unmount(step, path);
  const occupied = new AshlarError('in-use', `${path} holds data that is not on the volume: move that away`);
  try {
    const found = await lstat(path);
    if (found.isDirectory()) await rmdir(path);
    else if (found.size === 0) await unlink(path);
    else throw occupied;
  } catch (error) {
    if (errnoOf(error) === 'ENOTEMPTY') throw occupied;
    if (errnoOf(error) !== 'ENOENT') throw error;
  }
}
