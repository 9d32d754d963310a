import { BLOCK, chunkId, MiB } from '../base/geometry.js';
import type { ChunkId } from '../base/geometry.js';
import { finishWrites } from '../chunk-server/rounds/stored.js';
import { runsRounds } from '../protocol/rounds/members.js';
import type { Range } from '../store/api.js';
import { chooseCopies, settle, type Copy, type FoundVolume } from './copies.js';
import { exportRounds } from './rounds.js';

const STEP_BYTES = 4 * MiB;

/**
 * A range of the image that may differ from what was acknowledged.
 * `missing`: no directory has the chunk. `damaged`: every copy fails its checksum. Both are zeros in the image.
 * `stale`: the image has the newest copy at hand, but a server that is not at hand may have had a newer one.
 */
export interface Doubt extends Range {
  reason: 'missing' | 'damaged' | 'stale';
}

type Write = (data: Buffer, position: number) => Promise<void>;

/** Writes the volume's data, leaving its holes alone, and returns the ranges that it cannot vouch for. */
export async function writeImage(volume: FoundVolume, write: Write): Promise<Doubt[]> {
  const doubts: Doubt[] = [];
  const doubt = (offset: number, length: number, reason: Doubt['reason']): void => {
    const last = doubts.at(-1);
    if (last?.reason === reason && last.offset + last.length === offset) last.length += length;
    else doubts.push({ offset, length, reason });
  };
  for (let index = 0, start = 0; start < volume.sizeBytes; index++, start += volume.chunkBytes) {
    const chunk = chunkId(volume.id, index);
    const length = Math.min(volume.chunkBytes, volume.sizeBytes - start);
    const copies = volume.chunks.get(chunk);
    if (!copies) {
      doubt(start, length, 'missing');
      continue;
    }
    // Before anything takes the writes that a crash left staged for those of `mirror`.
    for (const { store, note } of copies) if (runsRounds(note.rules)) finishWrites(store, chunk);
    const { best, current } = chooseCopies(chunk, copies);
    if (!current) doubt(start, length, 'stale');
    if (runsRounds(copies[0]!.note.rules)) {
      await exportRounds({
        chunk,
        copies,
        length,
        write: (data, at) => write(data, start + at),
        doubt: (block, reason) => doubt(start + block * BLOCK, BLOCK, reason),
      });
      continue;
    }
    let unread: Range[] = [{ offset: 0, length }];
    for (const copy of settle(chunk, best))
      unread = await copyRanges(copy, chunk, unread, (data, at) => write(data, start + at));
    for (const range of unread) doubt(start + range.offset, range.length, 'damaged');
  }
  return doubts;
}

/** Returns the ranges that this copy could not supply. */
async function copyRanges({ store }: Copy, chunk: ChunkId, ranges: Range[], write: Write): Promise<Range[]> {
  const unread: Range[] = [];
  for (const range of ranges) {
    for (let { offset } = range, end = offset + range.length; offset < end;) {
      const { runs, next } = await store.changes(chunk, { offset, length: end - offset }, -1, STEP_BYTES);
      for (const run of runs) {
        if (run.data) await write(run.data, run.offset);
        else if (run.kind === 'unknown') unread.push(run);
      }
      offset = next;
    }
  }
  return unread;
}
