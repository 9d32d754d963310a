import type { ChunkId } from '../base/geometry.js';
import type { StagedWrite, StoredChunk } from './api.js';
import { blankPage, Extent } from './extent.js';
import type { Overlay } from './overlay.js';
import { Page, PAGE_EXTENTS } from './page.js';
import type { Change } from './records.js';
import { Unread } from './unread.js';

export interface PageReader {
  /** Takes on a chunk that has unread pages of its family. */
  join(chunk: Chunk): void;
  /** Replaces an unread page of the chunk. */
  readNow(chunk: Chunk, number: number): void;
}

/** What a staged write needs beside what callers see of it. */
export interface Pending {
  change: Change;
  reservedBytes: number;
  /** Whether the catalog has it. */
  saved: boolean;
}

const describe = ({ epoch, sequence, kind, offset, length }: Change): StagedWrite => ({
  epoch,
  sequence,
  kind: kind === 'zero' || kind === 'void' ? kind : 'data',
  offset,
  length,
});

/** Nearly always it is the first, and `shift` is far quicker. */
const remove = (list: unknown[], index: number): unknown => (index === 0 ? list.shift() : list.splice(index, 1));

export class Chunk implements StoredChunk {
  note = '';
  last: StoredChunk['last'];
  allocatedBytes = 0;
  readonly staged: StagedWrite[] = [];
  /** In step with `staged`. */
  readonly pending: Pending[] = [];
  /** The map. A number stands for a page of holes with that stamp, and a missing page for stamp 0. */
  pages: (Page | Unread | number | undefined)[] = [];
  reader: PageReader | undefined;
  /** Clones have that of their source, so only chunks of one family share slots. */
  family: number;
  readonly overlays = new Map<number, Overlay>();
  /** What the catalog lacks. None of it is tracked while the catalog lacks the whole chunk. */
  unsaved: { extents: Set<number>; pages: Set<number>; verdicts: Change[] } | 'all' | undefined;

  constructor(readonly id: ChunkId) {
    this.family = id;
  }

  /** A page of the map, only to be looked at. */
  at(number: number): Page | number {
    if (this.pages[number] instanceof Unread) this.reader!.readNow(this, number);
    return (this.pages[number] ?? 0) as Page | number;
  }

  /** A number is the stamp of a hole. */
  peek(index: number): Extent | number {
    const page = this.at(Math.floor(index / PAGE_EXTENTS));
    return typeof page === 'number' ? page : new Extent(page, index % PAGE_EXTENTS);
  }

  extent(index: number): Extent {
    return new Extent(this.page(Math.floor(index / PAGE_EXTENTS)), index % PAGE_EXTENTS);
  }

  /** A page of the map that may be changed. */
  page(number: number): Page {
    const found = this.at(number);
    if (typeof found === 'number') return (this.pages[number] = blankPage(found));
    if (found.shared) return (this.pages[number] = new Page(found.bytes));
    found.home = undefined;
    return found;
  }

  storedPages(): Page[] {
    return this.pages.map((_, number) => this.at(number)).filter((page) => typeof page === 'object');
  }

  find(sequence: number): number {
    return this.staged.findIndex((write) => write.sequence === sequence);
  }

  enqueue(pending: Pending): void {
    const { epoch, sequence } = pending.change;
    this.staged.push(describe(pending.change));
    this.pending.push(pending);
    this.last = { epoch, sequence };
  }

  dequeue(index: number): void {
    remove(this.staged, index);
    remove(this.pending, index);
  }

  makeVoid(index: number): void {
    const pending = this.pending[index]!;
    pending.change = pending.change.with({ kind: 'void', body: Buffer.alloc(0) });
    pending.reservedBytes = 0;
    this.staged[index] = describe(pending.change);
  }
}
