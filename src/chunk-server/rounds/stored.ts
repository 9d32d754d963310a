// How a chunk of a shared `quorum` volume lies in a store: the blocks, then a tuple for each, as ordinary data.
import { BLOCK, type ChunkId } from '../../base/geometry.js';
import { mark } from '../../base/marks.js';
import { TUPLE_BYTES } from '../../protocol/rounds/encoding.js';
import type { ChunkStore, Range } from '../../store/api.js';

/** A page is a stored block of tuples. It is written whole, and damaged whole. */
export const PAGE_TUPLES = BLOCK / TUPLE_BYTES;
export const pageOf = (block: number): number => Math.floor(block / PAGE_TUPLES);
export const placeInPage = (block: number): number => (block % PAGE_TUPLES) * TUPLE_BYTES;

/** Tuples say which copy is newer, so stamps need not. */
const STAMP = 1;

export interface Write extends Range {
  /** Undefined frees the range. */
  data: Buffer | undefined;
}

/** Makes all the writes or, after a crash, possibly none. They happen at the commit of the first. */
export function writeTogether(store: ChunkStore, chunk: ChunkId, writes: readonly Write[]): void {
  if (writes.length === 1) {
    const { offset, length, data } = writes[0]!;
    return store.install(chunk, { offset, length, stamp: STAMP, kind: data ? 'data' : 'zero', data });
  }
  writes.forEach(({ offset, length, data }, i) =>
    store.stage(chunk, { epoch: 0, sequence: i + 1, kind: data ? 'data' : 'zero', offset, length }, data),
  );
  writes.forEach((_, i) => store.commit(chunk, i + 1, STAMP));
}

export function markUnknown(store: ChunkStore, chunk: ChunkId, block: number): void {
  store.install(chunk, { offset: block * BLOCK, length: BLOCK, stamp: STAMP, kind: 'unknown' });
}

/** Completes or undoes the writes that a crash cut short. The first is discarded last, in case of another crash. */
export function finishWrites(store: ChunkStore, chunk: ChunkId): void {
  const sequences = store.chunk(chunk)!.staged.map(({ sequence }) => sequence);
  if (sequences.length === 0) return;
  mark('rounds.writes-finished');
  if (sequences[0] === 1) for (const sequence of sequences.reverse()) store.discard(chunk, sequence);
  else for (const sequence of sequences) store.commit(chunk, sequence, STAMP);
}

/** The parts of a range of whole blocks whose pages have been written. Pages are never freed. */
export async function touched(store: ChunkStore, chunk: ChunkId, chunkBytes: number, range: Range): Promise<Range[]> {
  const end = Math.min(chunkBytes, range.offset + range.length);
  if (end <= range.offset) return [];
  const first = pageOf(range.offset / BLOCK);
  const count = pageOf(end / BLOCK - 1) + 1 - first;
  const pages = await store.allocated(chunk, { offset: chunkBytes + first * BLOCK, length: count * BLOCK });
  return pages.map(({ offset, length }) => {
    const from = Math.max(range.offset, (offset - chunkBytes) * PAGE_TUPLES);
    return { offset: from, length: Math.min(end, (offset + length - chunkBytes) * PAGE_TUPLES) - from };
  });
}
