import type { ChunkId } from '../base/geometry.js';
import type { StagedWrite, StoredChunk } from './api.js';
import { Extent, slotAt } from './extent.js';
import type { Overlay } from './overlay.js';
import { HEAD_BYTES, Page, PAGE_EXTENTS } from './page.js';
import type { Change } from './records.js';
import type { Place } from './table.js';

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

export class Chunk implements StoredChunk {
  note = '';
  last: StoredChunk['last'];
  allocatedBytes = 0;
  readonly staged: StagedWrite[] = [];
  /** In step with `staged`. */
  readonly pending: Pending[] = [];
  /** The map. A number stands for a page of holes with that stamp, and a missing page for stamp 0. */
  pages: (Page | number | undefined)[] = [];
  readonly overlays = new Map<number, Overlay>();
  /** What the catalog lacks. None of it is tracked while the catalog lacks the whole chunk. */
  unsaved: { extents: Set<number>; pages: Set<number>; verdicts: Change[] } | 'all' | undefined;

  constructor(readonly id: ChunkId) {}

  /** A number is the stamp of a hole. */
  peek(index: number): Extent | number {
    const page = this.pages[Math.floor(index / PAGE_EXTENTS)] ?? 0;
    return typeof page === 'number' ? page : new Extent(page, index % PAGE_EXTENTS);
  }

  /** Where these blocks of an extent are, if all are in its slot and none has changed since. */
  placeOf(index: number, first: number, count: number): Place | undefined {
    const extent = this.peek(index);
    if (typeof extent === 'number') return undefined;
    const changed = this.overlays.get(index)?.blocks;
    for (let block = first; block < first + count; block++)
      if (!extent.has(block) || changed?.has(block)) return undefined;
    return { slot: extent.slot, nonce: extent.nonce };
  }

  extent(index: number): Extent {
    return new Extent(this.page(Math.floor(index / PAGE_EXTENTS)), index % PAGE_EXTENTS);
  }

  page(number: number): Page {
    const found = this.pages[number] ?? 0;
    if (typeof found !== 'number') return found;
    const page = new Page();
    for (let entry = 0; found > 0 && entry < PAGE_EXTENTS; entry++) new Extent(page, entry).raiseZeroStamp(found);
    return (this.pages[number] = page);
  }

  /** Visits every entry that is stored, with its slot and its count of blocks. */
  forEachExtent(visit: (slot: number, count: number) => void): void {
    for (const page of this.pages) {
      if (typeof page !== 'object') continue;
      for (let entry = 0, countedAt = -1, count = 0; entry < PAGE_EXTENTS; entry++) {
        // Neighbours mostly share their bitmap.
        const bitmapAt = page.bitmapAt(entry);
        if (bitmapAt !== countedAt) count = new Extent(page, entry).count;
        countedAt = bitmapAt;
        visit(slotAt(page.view, entry * HEAD_BYTES), count);
      }
    }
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
    this.staged.splice(index, 1);
    this.pending.splice(index, 1);
  }

  makeVoid(index: number): void {
    const pending = this.pending[index]!;
    pending.change = { ...pending.change, kind: 'void', body: Buffer.alloc(0) };
    pending.reservedBytes = 0;
    this.staged[index] = describe(pending.change);
  }
}
