import { AshlarError } from '../../base/errors.js';
import { BLOCK, roundUp } from '../../base/geometry.js';
import type { Range } from '../../store/api.js';
import { writeSet, type Assignment, type Rules, type ServerId } from '../layout/layout.js';

/** A replica's durable record, kept as JSON beside its data. */
export interface Note {
  format: 1;
  /** The identity under which it was written. A store that has since lost its memory has another. */
  server: ServerId;
  volume: string;
  /** For a snapshot, the id of the volume that it was taken of. */
  snapshotOf?: number | undefined;
  sizeBytes: number;
  chunkBytes: number;
  rules: Rules;
  epoch: number;
  writers: number[];
  /** The node of each writer. */
  nodes: string[];
  base: number;
  members: ServerId[];
  /** The members, then the joiners. */
  ring: ServerId[];
  /** `out`: an old copy. `lost`: found to lack what it had acknowledged. */
  role: 'member' | 'joiner' | 'out' | 'lost';
  sealed: boolean;
  /** For a copy that is not current: it is right except for `redo` and the blocks stamped after `since`. */
  since: number;
  redo: Range[];
  /** On a shared volume: each writer's writes that it holds at least, and a timestamp that none is above. */
  held: number[];
  ceiling: number;
}

/** The note with which a server begins an epoch. */
export function newNote(
  server: ServerId,
  { layout, volume, snapshotOf, chunkBytes, rules }: Assignment,
  standing: Pick<Note, 'role' | 'sealed' | 'since' | 'redo'>,
): Note {
  const { epoch, writers, nodes, members, sizeBytes, base } = layout;
  const facts = { volume, snapshotOf, sizeBytes, chunkBytes, rules, epoch, writers, nodes, members, base };
  return { format: 1, server, ...facts, ring: writeSet(layout), ...standing, held: [], ceiling: 0 };
}

export function readNote(text: string): Note {
  const note = JSON.parse(text) as Note;
  if (note.format !== 1) throw new AshlarError('invalid', 'a chunk was written by a newer Ashlar; upgrade this one');
  return note;
}

/** Widens ranges to whole blocks, and merges those that touch. */
export function wholeBlocks(ranges: readonly Range[]): Range[] {
  const merged: Range[] = [];
  for (const range of ranges.toSorted((a, b) => a.offset - b.offset)) {
    const offset = Math.floor(range.offset / BLOCK) * BLOCK;
    const end = roundUp(range.offset + range.length, BLOCK);
    const last = merged.at(-1);
    if (last && offset <= last.offset + last.length) last.length = Math.max(last.length, end - last.offset);
    else merged.push({ offset, length: end - offset });
  }
  return merged;
}
