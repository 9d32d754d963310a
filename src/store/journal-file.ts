import { alignedBuffer } from '../base/buffers.js';
import { AshlarError } from '../base/errors.js';
import { MiB, SECTOR } from '../base/geometry.js';
import type { Geometry } from './geometry.js';
import { GroupWriter } from './journal-format.js';
import { type Copies, onEach } from './stable-file.js';

export const JOURNAL_NAME = 'journal';

export const journalSectors = (geometry: Geometry): number => geometry.journalBytes / SECTOR;

/** Durably writes sectors to a ring of `size` sectors. */
export function writeSectors(copies: Copies, size: number, sectors: Buffer, position: number): Promise<unknown> {
  const offset = (position % size) * SECTOR;
  const fits = size * SECTOR - offset;
  if (sectors.length <= fits) return onEach(copies, (file) => file.writeThrough(sectors, offset));
  return Promise.all([
    onEach(copies, (file) => file.writeThrough(sectors.subarray(0, fits), offset)),
    onEach(copies, (file) => file.writeThrough(sectors.subarray(fits), 0)),
  ]);
}

/** Really writing every sector also means that later syncs have no file-system metadata to wait for. */
export async function blankJournal(copies: Copies, salt: number, first: number, count: number): Promise<void> {
  const writer = new GroupWriter(salt);
  const step = MiB / SECTOR;
  for (let at = first; at < first + count; at += step) {
    const sectors = writer.blank(at, Math.min(step, first + count - at));
    await onEach(copies, (file) => file.writeThrough(sectors, at * SECTOR));
  }
}

export async function readJournal(copies: Copies, { journalBytes }: Geometry): Promise<Buffer[]> {
  const rings = copies.map(() => alignedBuffer(journalBytes));
  for (let at = 0; at < journalBytes; at += MiB) {
    const read = await Promise.all(copies.map((file, i) => file.read(rings[i]!.subarray(at, at + MiB), at, true)));
    if (!read.includes(true)) throw new AshlarError('unavailable', `cannot read ${copies[0]!.path}: check the disk`);
  }
  return rings;
}
