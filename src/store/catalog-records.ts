// How chunks are described in the catalog. Every record sets something outright, so the later one always wins.
import { assert } from '../base/errors.js';
import { BLOCK, type ChunkId, roundUp } from '../base/geometry.js';
import { mark } from '../base/marks.js';
import type { Chunk } from './chunk.js';
import { setPlace } from './extent.js';
import { ENTRY_BYTES, HEAD_BYTES, type Home, Page, PAGE_EXTENTS } from './page.js';
import type { RecordMemory } from './record-memory.js';
import { bodyOf, Change, Cursor, decode, encode, encodeHeader, HEADER_BYTES, recordBytes } from './records.js';
import { Unread } from './unread.js';

const PAGE_BYTES = PAGE_EXTENTS * ENTRY_BYTES;
const HOME_BYTES = 20;
/** A record's header is as long as an entry, and takes far longer to make. So a record may span so many unchanged ones. */
const SPANNED_ENTRIES = 2;

/** The page file, for the generation that is being read or written. */
export interface Homes {
  add(image: Buffer, length: number): Home;
  mention(home: Home): void;
}

/** Entries are saved as they will be once the checkpoint in progress has moved them. The first is at `at`. */
function showMoves(chunk: Chunk, first: number, count: number, view: DataView, at: number, stride: number): void {
  for (let i = 0; i < count && chunk.overlays.size > 0; i++) {
    const to = chunk.overlays.get(first + i)?.move;
    if (to) setPlace(view, at + i * stride, to);
  }
}

/** Extents of one page. */
interface Span {
  page: Page;
  first: number;
  count: number;
}

/** A record for each span. They share a buffer, since writes that roam a store make thousands. */
function extentsRecords(chunk: Chunk, spans: Span[]): Buffer {
  const records = Buffer.allocUnsafe(spans.reduce((sum, { count }) => sum + HEADER_BYTES + count * ENTRY_BYTES, 0));
  const view = new DataView(records.buffer, records.byteOffset, records.length);
  const header = new Change('extents', chunk.id);
  let at = 0;
  for (const { page, first, count } of spans) {
    header.offset = first;
    at = encodeHeader(header, count * ENTRY_BYTES, view, at);
    page.tidy(first % PAGE_EXTENTS, count);
    for (let i = 0; i < count; i++) page.save((first + i) % PAGE_EXTENTS, view, at + i * ENTRY_BYTES);
    showMoves(chunk, first, count, view, at, ENTRY_BYTES);
    at += count * ENTRY_BYTES;
  }
  return records;
}

function pageRecord(chunk: Chunk, number: number, page: Page | number): Buffer {
  if (typeof page === 'number') return encode(new Change('holes', chunk.id, { offset: number, stamp: page }));
  return extentsRecords(chunk, [{ page, first: number * PAGE_EXTENTS, count: PAGE_EXTENTS }]);
}

function rehome(chunk: Chunk, number: number, page: Page, homes: Homes): Home {
  page.tidy(0, PAGE_EXTENTS);
  const { bytes } = page;
  const image = Buffer.alloc(roundUp(bytes.length, BLOCK));
  image.set(bytes);
  showMoves(chunk, number * PAGE_EXTENTS, PAGE_EXTENTS, new DataView(image.buffer, image.byteOffset), 0, HEAD_BYTES);
  return (page.home = homes.add(image, bytes.length));
}

/** A whole map. Only pages that have changed are written to the page file, and none is read. */
function mapRecords(chunk: Chunk, homes: Homes): Buffer[] {
  const words: number[] = [];
  const records: Buffer[] = [];
  chunk.pages.forEach((page = 0, number) => {
    const home = page instanceof Page ? (page.home ?? rehome(chunk, number, page, homes)) : undefined;
    const base = home ?? (page instanceof Unread ? page.base : page);
    if (typeof base === 'number' || base instanceof Page) {
      records.push(pageRecord(chunk, number, base));
    } else {
      homes.mention(base);
      words.push(number, base.first, base.second, base.length, base.checksum);
    }
    if (!(page instanceof Unread)) return;
    for (const { first, entries } of page.patches ?? []) {
      records.push(encode(new Change('extents', chunk.id, { offset: number * PAGE_EXTENTS + first, body: entries })));
    }
  });
  if (words.length === 0) return records;
  const body = Buffer.allocUnsafe(4 * words.length);
  words.forEach((word, n) => body.writeUInt32LE(word, 4 * n));
  return [encode(new Change('homes', chunk.id, { body })), ...records];
}

/** Spans that cover the extents, except those in `pages`. */
function spansOf(chunk: Chunk, extents: Set<number>, pages: Set<number>): Span[] {
  const spans: Span[] = [];
  let span: Span | undefined;
  for (const index of new Uint32Array(extents).sort()) {
    const number = Math.floor(index / PAGE_EXTENTS);
    if (span && span.first >= number * PAGE_EXTENTS && index - span.first - span.count <= SPANNED_ENTRIES) {
      span.count = index + 1 - span.first;
    } else if (!pages.has(number)) {
      spans.push((span = { page: chunk.at(number) as Page, first: index, count: 1 }));
    }
  }
  return spans;
}

/** The records that bring the catalog up to date on one chunk. Afterwards the chunk counts as saved. */
export function saveChunk(id: ChunkId, chunk: Chunk | undefined, homes: Homes, memory: RecordMemory): Buffer[] {
  const unsaved = chunk?.unsaved === 'all' ? undefined : chunk?.unsaved;
  const records = unsaved ? unsaved.verdicts.map((verdict) => encode(verdict)) : [encode(new Change('drop', id))];
  if (!chunk) return records;
  chunk.unsaved = undefined;
  const { note, family, allocatedBytes } = chunk;
  records.push(encode(new Change('note', id, { body: Buffer.from(note), source: family, length: allocatedBytes })));
  for (const pending of chunk.pending) {
    if (unsaved && pending.saved) continue;
    mark('store.staged-write-carried');
    // Its commit belongs to the next checkpoint, and so must its memory.
    const record = encode(pending.change, memory.take(recordBytes(pending.change)));
    records.push(record);
    pending.change = pending.change.with({ body: bodyOf(record) });
    pending.saved = true;
  }
  if (chunk.last) records.push(encode(new Change('last', id, chunk.last)));

  if (!unsaved) return records.concat(mapRecords(chunk, homes));
  for (const number of unsaved.pages) records.push(pageRecord(chunk, number, chunk.at(number)));
  const spans = spansOf(chunk, unsaved.extents, unsaved.pages);
  if (spans.length > 0) records.push(extentsRecords(chunk, spans));
  return records;
}

/** About what saving these chunks whole would take in the catalog, and at most in the page file. */
export function savedBytes(chunks: Iterable<Chunk>): { catalog: number; pages: number } {
  const bytes = { catalog: 0, pages: 0 };
  for (const { note, pages, pending } of chunks) {
    bytes.catalog += pending.reduce((sum, { change }) => sum + recordBytes(change), 256 + note.length);
    pages.forEach((page) => {
      bytes.catalog += typeof page === 'object' ? HOME_BYTES : ENTRY_BYTES;
      if (page instanceof Page) bytes.pages += roundUp(page.view.byteLength, BLOCK);
    });
  }
  return bytes;
}

/** Consecutive records about one chunk. */
export interface Passage {
  id: ChunkId;
  start: number;
  end: number;
  /** It follows a drop, so nothing earlier counts. A chunk's full description does. */
  drops: boolean;
  /** If it has a note. */
  family: number | undefined;
  /** It has a staged write, or a whole page, which takes less memory once it is loaded. */
  isBulky: boolean;
}

const homeAt = (view: DataView, at: number): Home => ({
  first: view.getUint32(at + 4, true),
  second: view.getUint32(at + 8, true),
  length: view.getUint32(at + 12, true),
  checksum: view.getUint32(at + 16, true),
});

/** Cuts a frame into passages, and mentions the homes that they name. */
export function* passagesOf(records: Buffer, homes: Homes): Generator<Passage> {
  let passage: Passage | undefined;
  for (const cursor = new Cursor(records); cursor.next();) {
    const { type, chunk: id, start, bodyStart, end } = cursor;
    const drops = type === 'drop';
    if (drops || passage?.id !== id) {
      if (passage) yield passage;
      passage = { id, start: drops ? end : start, end, drops, family: undefined, isBulky: false };
    }
    passage.end = end;
    if (type === 'note') passage.family = cursor.source;
    passage.isBulky ||= type === 'stage' || (type === 'extents' && end - bodyStart === PAGE_BYTES);
    if (type === 'homes') for (let at = bodyStart; at < end; at += HOME_BYTES) homes.mention(homeAt(cursor.view, at));
  }
  if (passage) yield passage;
}

export function loadRecords(chunk: Chunk, passage: Buffer): void {
  for (const change of decode(passage)) loadRecord(chunk, change);
}

function loadRecord(chunk: Chunk, change: Change): void {
  switch (change.type) {
    case 'note':
      chunk.note = change.body.toString();
      chunk.family = change.source;
      chunk.allocatedBytes = change.length;
      break;
    case 'stage':
      chunk.enqueue({ change: change.with({ body: Buffer.from(change.body) }), reservedBytes: 0, saved: true });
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
    case 'homes': {
      const view = new DataView(change.body.buffer, change.body.byteOffset, change.body.length);
      for (let at = 0; at < view.byteLength; at += HOME_BYTES) {
        chunk.pages[view.getUint32(at, true)] = new Unread(homeAt(view, at));
      }
      break;
    }
    case 'extents': {
      const number = Math.floor(change.offset / PAGE_EXTENTS);
      const found = chunk.pages[number] ?? 0;
      const page = found instanceof Unread ? found : (chunk.pages[number] = new Unread(found));
      page.patch(change.offset % PAGE_EXTENTS, change.body);
      break;
    }
    default:
      assert(false, `the catalog's maps hold no ${change.type} record`);
  }
}
