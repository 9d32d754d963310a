// How chunks are described in the catalog. Every record sets something outright, so the later one always wins.
import { assert } from '../base/errors.js';
import type { ChunkId } from '../base/geometry.js';
import { mark } from '../base/marks.js';
import { Chunk } from './chunk.js';
import { setPlace } from './extent.js';
import { runsOf } from './geometry.js';
import { ENTRY_BYTES, PAGE_EXTENTS } from './page.js';
import { bodyOf, Change, encode, recordBytes } from './records.js';

const PAGE_BYTES = PAGE_EXTENTS * ENTRY_BYTES;
/** Holds the body of one record of entries, on its way in or out. */
const entryBytes = Buffer.alloc(PAGE_BYTES);
const entries = new DataView(entryBytes.buffer, entryBytes.byteOffset, PAGE_BYTES);

/** The entries, as they will be once the checkpoint in progress has moved them. */
function extentsRecord(chunk: Chunk, first: number, count: number): Buffer {
  const page = chunk.page(Math.floor(first / PAGE_EXTENTS));
  page.tidy(first % PAGE_EXTENTS, count);
  for (let i = 0; i < count; i++) {
    page.save((first + i) % PAGE_EXTENTS, entries, i * ENTRY_BYTES);
    const to = chunk.overlays.get(first + i)?.move?.to;
    if (to) setPlace(entries, i * ENTRY_BYTES, to);
  }
  return encode(new Change('extents', chunk.id, { offset: first, body: entryBytes.subarray(0, count * ENTRY_BYTES) }));
}

function pageRecord(chunk: Chunk, number: number): Buffer {
  const page = chunk.pages[number] ?? 0;
  if (typeof page === 'number') return encode(new Change('holes', chunk.id, { offset: number, stamp: page }));
  return extentsRecord(chunk, number * PAGE_EXTENTS, PAGE_EXTENTS);
}

/** The records that bring the catalog up to date on one chunk. Afterwards the chunk counts as saved. */
export function saveChunk(id: ChunkId, chunk: Chunk | undefined): Buffer[] {
  const unsaved = chunk?.unsaved === 'all' ? undefined : chunk?.unsaved;
  const records = unsaved ? unsaved.verdicts.map((verdict) => encode(verdict)) : [encode(new Change('drop', id))];
  if (!chunk) return records;
  chunk.unsaved = undefined;
  records.push(encode(new Change('note', id, { body: Buffer.from(chunk.note) })));
  for (const pending of chunk.pending) {
    if (unsaved && pending.saved) continue;
    mark('store.staged-write-carried');
    const record = encode(pending.change);
    records.push(record);
    // It may stay for long, and must not keep the memory of its neighbours in the journal.
    pending.change = { ...pending.change, body: bodyOf(record) };
    pending.saved = true;
  }
  if (chunk.last) records.push(encode(new Change('last', id, chunk.last)));

  if (!unsaved) chunk.pages.forEach((_, number) => records.push(pageRecord(chunk, number)));
  for (const number of unsaved?.pages ?? []) records.push(pageRecord(chunk, number));
  for (const run of runsOf(unsaved?.extents ?? [], PAGE_EXTENTS)) {
    const first = run[0]!;
    if (!unsaved?.pages.has(Math.floor(first / PAGE_EXTENTS))) records.push(extentsRecord(chunk, first, run.length));
  }
  return records;
}

/** About what saving the whole chunk would write. */
export const savedBytes = (chunk: Chunk): number =>
  256 +
  chunk.note.length +
  chunk.pages.filter((page) => typeof page === 'object').length * PAGE_BYTES +
  chunk.pending.reduce((sum, { change }) => sum + recordBytes(change), 0);

/** The first records of a compacted catalog refer to things it lacks, until the chunk's full description follows. */
export function loadRecord(chunks: Map<ChunkId, Chunk>, change: Change): void {
  if (change.type === 'drop') return void chunks.delete(change.chunk);
  let chunk = chunks.get(change.chunk);
  if (!chunk) chunks.set(change.chunk, (chunk = new Chunk(change.chunk)));
  switch (change.type) {
    case 'note':
      chunk.note = change.body.toString();
      break;
    case 'stage':
      chunk.enqueue({ change: { ...change, body: Buffer.from(change.body) }, reservedBytes: 0, saved: true });
      break;
    case 'cancel':
    case 'commit':
    case 'discard': {
      const index = chunk.find(change.sequence);
      if (index >= 0 && change.type === 'cancel') chunk.makeVoid(index);
      else if (index >= 0) chunk.dequeue(index);
      break;
    }
    case 'last':
      chunk.last = { epoch: change.epoch, sequence: change.sequence };
      break;
    case 'holes':
      chunk.pages[change.offset] = change.stamp;
      break;
    case 'extents': {
      const page = chunk.page(Math.floor(change.offset / PAGE_EXTENTS));
      entryBytes.set(change.body);
      page.loadRun(change.offset % PAGE_EXTENTS, change.body.length / ENTRY_BYTES, entries);
      break;
    }
    default:
      assert(false, `the catalog's maps hold no ${change.type} record`);
  }
}
