import { alignedBuffer } from '../base/buffers.js';
import { AshlarError } from '../base/errors.js';
import { MiB, SECTOR } from '../base/geometry.js';
import type { Geometry } from './geometry.js';
import { GroupWriter } from './journal-format.js';
import { JournalScanner, type Scan } from './journal-scan.js';
import { type Copies, onEach } from './stable-file.js';
import { type Root, saltOf } from './superblock.js';

export const JOURNAL_NAME = 'journal';
/** Parts of the journal that are read at once. */
const READERS = 4;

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

/** As `writeSectors`, if that takes no wait. Otherwise false, and that has to follow. */
export function writeSectorsAtOnce(copies: Copies, size: number, sectors: Buffer, position: number): boolean {
  const offset = (position % size) * SECTOR;
  const fits = offset + sectors.length <= size * SECTOR;
  return fits && copies.length === 1 && copies[0]!.writeThroughAtOnce(sectors, offset);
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

export async function readJournal(copies: Copies, root: Root): Promise<Scan> {
  const { journalBytes } = root.geometry;
  const scanner = new JournalScanner(copies.length, journalSectors(root.geometry), saltOf(root), root.journalStart);
  let next = 0;
  const reader = async (): Promise<void> => {
    const windows = copies.map(() => alignedBuffer(Math.min(MiB, journalBytes)));
    for (let at; (at = MiB * next++) < journalBytes;) {
      const parts = windows.map((window) => window.subarray(0, journalBytes - at));
      const read = await Promise.all(copies.map((file, i) => file.read(parts[i]!, at, true)));
      if (!read.includes(true)) throw new AshlarError('unavailable', `cannot read ${copies[0]!.path}: check the disk`);
      parts.forEach((part, i) => scanner.add(i, at / SECTOR, part));
    }
  };
  await Promise.all(Array.from({ length: Math.min(READERS, Math.ceil(journalBytes / MiB)) }, reader));
  return scanner.finish();
}
