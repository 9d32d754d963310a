import { BLOCK } from '../base/geometry.js';
import type { Chunk } from './chunk.js';
import { type Extent, forEachEntry } from './extent.js';
import { SALVAGE } from './families.js';
import { type Block, mergeBlocks, Overlay, partialBlock, wholeBlock } from './overlay.js';
import { Overwrites } from './overwrites.js';
import { Page, PAGE_EXTENTS } from './page.js';
import { type Placement, tableOf } from './placement.js';
import type { Slots } from './slots.js';
import { type Place, TABLE_BYTES } from './table.js';
import type { Tables } from './tables.js';

const ZEROS = Buffer.alloc(BLOCK);

/** Changes what chunks hold, in memory alone: their maps, overwrites and overlays, and the references to slots. */
export class Content {
  readonly overwrites = new Overwrites();
  readonly overlays = new Set<Overlay>();
  /** The chunks that the catalog is behind on. */
  readonly unsaved = new Set<number>();
  /** The space that writing out every overlay will take. */
  owedBytes = 0;
  /** Counts the memory that is held until a checkpoint. */
  deferredBytes = 0;
  /** Counts what checkpoints have been asked to copy from shared slots. */
  deferredCopyBytes = 0;
  /** Whether a checkpoint would give trimmed blocks back to the file system. */
  trimmed = false;
  readonly blocksPerExtent: number;

  constructor(
    readonly extentBytes: number,
    private readonly slots: Slots,
    private readonly tables: Tables,
  ) {
    this.blocksPerExtent = extentBytes / BLOCK;
  }

  /** Calls `visit` for each extent's part of a range, with byte offsets within the extent. */
  split(offset: number, length: number, visit: (index: number, from: number, to: number) => void): void {
    const size = this.extentBytes;
    for (let index = Math.floor(offset / size); index * size < offset + length; index++) {
      visit(index, Math.max(0, offset - index * size), Math.min(size, offset + length - index * size));
    }
  }

  /** Where these whole blocks lie, if they are in one extent, which has them all, and no change to them is in memory. */
  placeOf(chunk: Chunk, offset: number, length: number): Place | undefined {
    const index = Math.floor(offset / this.extentBytes);
    const first = (offset % this.extentBytes) / BLOCK;
    const end = first + length / BLOCK;
    if (end > this.blocksPerExtent) return undefined;
    const extent = chunk.peek(index);
    if (typeof extent === 'number') return undefined;
    const changed = chunk.overlays.get(index)?.blocks;
    for (let block = first; block < end; block++) if (!extent.has(block) || changed?.get(block)) return undefined;
    const { slot, nonce } = extent;
    return this.overwrites.touch(slot, first, end) ? undefined : { slot, nonce };
  }

  /** No data makes the blocks unknown. */
  write(chunk: Chunk, offset: number, length: number, data: Buffer | undefined, stamp: number): void {
    this.split(offset, length, (index, from, to) => {
      const shift = index * this.extentBytes - offset;
      const extent = this.edit(chunk, index);
      if (data && this.overwritesAlone(chunk, index, extent, from, to)) {
        for (let at = from; at < to; at += BLOCK)
          this.overwrites.fresh.add(extent, at / BLOCK, data, stamp, shift + at);
        this.deferredBytes += to - from;
        return extent.raiseStamp(stamp);
      }
      const overlay = this.own(chunk, index);
      for (let at = from; at < to;) {
        const end = Math.min(to, at - (at % BLOCK) + BLOCK);
        this.put(chunk, overlay, at, data?.length === end - at ? data : data?.subarray(shift + at, shift + end), stamp);
        at = end;
      }
      extent.raiseStamp(stamp);
      this.price(overlay);
    });
  }

  /** Whether these bytes of an extent are whole, stored blocks of a slot that needs no other care. */
  private overwritesAlone(chunk: Chunk, index: number, extent: Extent, from: number, to: number): boolean {
    if (from % BLOCK !== 0 || to % BLOCK !== 0 || chunk.overlays.has(index)) return false;
    // A replay may yet give a salvaged chunk's slot to another.
    if (extent.loose || this.slots.references(extent.slot) !== 1 || chunk.family === SALVAGE) return false;
    for (let block = from / BLOCK; block < to / BLOCK; block++) if (!extent.has(block)) return false;
    return true;
  }

  private put(chunk: Chunk, overlay: Overlay, at: number, bytes: Buffer | undefined, stamp: number): void {
    const extent = chunk.extent(overlay.index);
    const number = Math.floor(at / BLOCK);
    let block: Block;
    if (!bytes || bytes.length === BLOCK) {
      block = wholeBlock(number, bytes, stamp);
    } else {
      const own = extent.has(number) ? overlay.blocks.get(number) : wholeBlock(number, ZEROS, 0);
      const below = own ?? this.overwrites.leavingAt(extent.slot, number);
      block = partialBlock(at, bytes, stamp);
      // A checkpoint in progress may be taking the block below out of the journal.
      if (below) block = mergeBlocks(below, block, !own || own.dependent || overlay.move !== undefined);
    }
    overlay.blocks.set(block);
    this.deferredBytes += BLOCK;
    if (extent.has(number)) return;
    extent.flip(number);
    chunk.allocatedBytes += BLOCK;
  }

  /** Points an extent at a slot that holds all of it, and takes over the caller's reference. */
  place(chunk: Chunk, index: number, placement: Placement, stamp: number): void {
    const extent = this.edit(chunk, index);
    this.vacate(chunk, index, extent, 0);
    extent.moveTo(placement);
    extent.raiseStamp(stamp);
    for (let block = 0; block < this.blocksPerExtent; block++) extent.flip(block);
    chunk.allocatedBytes += this.extentBytes;
    this.tables.put(placement.slot, tableOf(placement, stamp));
    this.deferredBytes += TABLE_BYTES;
  }

  zero(chunk: Chunk, offset: number, length: number, stamp: number): void {
    const pageBytes = PAGE_EXTENTS * this.extentBytes;
    for (let at = offset, end = offset + length; at < end;) {
      const page = Math.floor(at / pageBytes);
      const next = Math.min(end, (page + 1) * pageBytes);
      if (next - at === pageBytes) this.zeroPage(chunk, page, stamp);
      else this.split(at, next - at, (index, from, to) => this.zeroExtent(chunk, index, from, to, stamp));
      at = next;
    }
  }

  private zeroPage(chunk: Chunk, page: number, stamp: number): void {
    if (typeof chunk.at(page) === 'object') {
      for (let index = page * PAGE_EXTENTS; index < (page + 1) * PAGE_EXTENTS; index++) {
        this.vacate(chunk, index, chunk.extent(index), stamp);
      }
    }
    chunk.pages[page] = stamp;
    this.touch(chunk)?.pages.add(page);
  }

  private zeroExtent(chunk: Chunk, index: number, from: number, to: number, stamp: number): void {
    const extent = this.edit(chunk, index);
    if (to - from === this.extentBytes) return this.vacate(chunk, index, extent, stamp);
    extent.raiseZeroStamp(stamp);
    if (extent.count === 0) return;
    const overlay = this.own(chunk, index);
    for (let block = Math.floor(from / BLOCK); block * BLOCK < to; block++) {
      if (!extent.has(block)) continue;
      const start = Math.max(from, block * BLOCK);
      const length = Math.min(to, (block + 1) * BLOCK) - start;
      if (length < BLOCK) {
        this.put(chunk, overlay, start, ZEROS.subarray(0, length), stamp);
      } else {
        extent.flip(block);
        extent.loose = this.trimmed = true;
        overlay.blocks.delete(block);
        chunk.allocatedBytes -= BLOCK;
      }
    }
    if (extent.count === 0) this.vacate(chunk, index, extent, extent.zeroStamp);
    else this.price(overlay);
  }

  /** Has the next checkpoint give back blocks that were trimmed while the slot was shared, if it no longer is. */
  tighten(chunk: Chunk, index: number): void {
    const extent = chunk.peek(index);
    if (typeof extent === 'number' || !extent.loose || this.slots.references(extent.slot) !== 1) return;
    this.edit(chunk, index);
    this.own(chunk, index);
    this.trimmed = true;
  }

  /** `to` is new. */
  share(from: Chunk, to: Chunk): void {
    to.pages = from.pages.slice();
    to.family = from.family;
    to.allocatedBytes = from.allocatedBytes;
    from.reader?.join(to);
    for (const [number, page] of to.pages.entries()) {
      if (!(page instanceof Page)) continue;
      page.shared = true;
      let index = number * PAGE_EXTENTS;
      forEachEntry(page, (slot) => {
        if (slot !== 0) this.slots.retain(slot);
        if (this.overwrites.fresh.find(slot) !== 0) this.own(from, index);
        index++;
      });
    }
    for (const [index, overlay] of from.overlays) {
      overlay.users.push(to);
      to.overlays.set(index, overlay);
    }
  }

  abandon(chunk: Chunk): void {
    for (const page of chunk.storedPages()) forEachEntry(page, (slot) => this.release(slot));
    for (const overlay of chunk.overlays.values()) this.leave(chunk, overlay);
    this.unsaved.add(chunk.id);
  }

  /** The space that writing data to this range would add. */
  cost(chunk: Chunk | undefined, offset: number, length: number): number {
    let bytes = 0;
    this.split(offset, length, (index, from, to) => {
      const found = chunk?.peek(index);
      const extent = typeof found === 'object' ? found : undefined;
      const overlay = chunk?.overlays.get(index);
      for (let block = Math.floor(from / BLOCK); block * BLOCK < to; block++) if (!extent?.has(block)) bytes += BLOCK;
      const paid = overlay?.users.length === 1 && (overlay.blocks.size > 0 || this.isAlone(overlay));
      const inPlace = !overlay && extent && this.slots.references(extent.slot) === 1;
      if (!paid && !inPlace) bytes += TABLE_BYTES + (extent?.count ?? 0) * BLOCK;
    });
    return bytes;
  }

  /** Whether the overlay can be written into the extent's slot, because no other extent reads from there. */
  isAlone(overlay: Overlay): boolean {
    const { slot } = overlay.users[0]!.extent(overlay.index);
    if (overlay.move) return !overlay.move.offshoots;
    return slot !== 0 && this.slots.references(slot) === overlay.users.length;
  }

  /** Brings `owedBytes` up to date with the overlay. */
  price(overlay: Overlay): void {
    let bytes = 0;
    let copyBytes = 0;
    if (overlay.users.length > 0 && overlay.blocks.size > 0) {
      const { slot, count } = overlay.users[0]!.extent(overlay.index);
      if (this.isAlone(overlay)) {
        bytes = Math.max(0, count - this.slots.blocks(overlay.move?.slot ?? slot)) * BLOCK;
      } else {
        bytes = count * BLOCK + TABLE_BYTES;
        copyBytes = (count - overlay.blocks.size) * BLOCK;
      }
    }
    this.deferredCopyBytes += Math.max(0, copyBytes - overlay.copyBytes);
    overlay.copyBytes = copyBytes;
    this.owedBytes += bytes - overlay.owedBytes;
    overlay.owedBytes = bytes;
  }

  dissolve(overlay: Overlay): void {
    while (overlay.users.length > 0) overlay.users.pop()!.overlays.delete(overlay.index);
    this.overlays.delete(overlay);
    this.price(overlay);
  }

  /** Notes that the catalog is behind on this chunk, and returns where to say in what, if that matters. */
  touch(chunk: Chunk): Exclude<Chunk['unsaved'], 'all'> {
    this.unsaved.add(chunk.id);
    chunk.unsaved ??= { extents: new Set(), pages: new Set(), verdicts: [] };
    return chunk.unsaved === 'all' ? undefined : chunk.unsaved;
  }

  edit(chunk: Chunk, index: number): Extent {
    this.touch(chunk)?.extents.add(index);
    return chunk.extent(index);
  }

  private vacate(chunk: Chunk, index: number, extent: Extent, stamp: number): void {
    const overlay = chunk.overlays.get(index);
    if (overlay) this.leave(chunk, overlay);
    this.release(extent.slot);
    chunk.allocatedBytes -= extent.count * BLOCK;
    extent.reset(stamp);
  }

  private release(slot: number): void {
    if (slot === 0) return;
    this.slots.release(slot);
    this.overwrites.fresh.take(slot);
  }

  /** An overlay for this extent that no other chunk uses. A new one takes over the slot's fresh overwrites. */
  private own(chunk: Chunk, index: number): Overlay {
    const shared = chunk.overlays.get(index);
    if (shared?.users.length === 1) return shared;
    const overlay = new Overlay(index, chunk, shared?.blocks.copy());
    if (shared) {
      overlay.move = shared.move;
      if (overlay.move) (overlay.move.offshoots ??= []).push(overlay);
      this.leave(chunk, shared);
    } else {
      const { slot } = chunk.peek(index) as Extent;
      this.overwrites.fresh.take(slot, (block) => overlay.blocks.set(block));
    }
    chunk.overlays.set(index, overlay);
    this.overlays.add(overlay);
    this.deferredBytes += BLOCK / 4;
    return overlay;
  }

  private leave(chunk: Chunk, overlay: Overlay): void {
    overlay.users.splice(overlay.users.indexOf(chunk), 1);
    chunk.overlays.delete(overlay.index);
    if (overlay.users.length === 0) this.overlays.delete(overlay);
    this.price(overlay);
  }
}
