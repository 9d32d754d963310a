// What a synced write comes to on a real block device, by whichever way it goes to the kernel.
import { mkdirSync, readFileSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { alignedBuffer } from '../../dist/base/buffers.js';
import { KiB, MiB } from '../../dist/base/geometry.js';
import { Aio } from '../../dist/store/aio.js';
import { openDisk } from '../../dist/store/file-disk.js';
import { temporaryDir } from '../cluster/harness.js';
import { run } from './tools.js';

const WRITES = 40;
/** Of a block device's `stat`. */
const FLUSHES = 15;

/** A file on a new file system. Its loop device has a write cache and no FUA, so every sync must flush it. */
async function fileOn(type, options) {
  const dir = temporaryDir();
  const [image, path] = [join(dir, 'image'), join(dir, 'mount')];
  mkdirSync(path);
  onTestFinished(() => rmSync(dir, { recursive: true }));
  await run('truncate', ['--size', 512 * MiB, image]);
  await run(`mkfs.${type}`, ['-q', image]);
  await run('mount', ['-o', `loop,${options}`, image, path]);
  onTestFinished(() => run('umount', [path]));
  const device = basename((await run('findmnt', ['--noheadings', '--output', 'SOURCE', path])).trim());
  const disk = await openDisk(path);
  const file = await disk.open('file', true);
  onTestFinished(() => file.close().then(() => disk.close()));
  const flushes = () => Number(readFileSync(`/sys/block/${device}/stat`, 'utf8').trim().split(/\s+/)[FLUSHES]);
  return { file, flushes };
}

// XFS refuses a prompt write if the file's time is out of date, as on a slow machine it mostly is.
test.each([
  ['ext4', 'defaults', 1],
  ['ext4', 'data=journal', 0],
  ['xfs', 'defaults', 0],
])('on %s with %s, a synced write has flushed the disk when it ends', async (type, options, leastPrompt) => {
  const { file, flushes } = await fileOn(type, options);
  const promptly = vi.spyOn(Aio.prototype, 'writePromptly');
  onTestFinished(() => promptly.mockRestore());
  const [data, found] = [alignedBuffer(64 * KiB), alignedBuffer(64 * KiB)];
  const takenPromptly = () => promptly.mock.settledResults.filter(({ value }) => value).length;
  for (let n = 0; n < WRITES || takenPromptly() < leastPrompt; n++) {
    const before = flushes();
    await file.writeThrough(data.fill(n + 1), 0);
    expect(flushes()).toBeGreaterThan(before);
    await file.read(found, 0);
    expect(found.equals(data)).toBe(true);
  }
  // The first had to be found space.
  expect(promptly.mock.settledResults[0]).toEqual({ type: 'fulfilled', value: false });
});
