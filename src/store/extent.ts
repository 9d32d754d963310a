import { keepSpecimen } from '../base/specimens.js';
import { BITMAP_BYTES, ENTRY_BYTES, HEAD_BYTES, Page, PAGE_EXTENTS } from './page.js';
import type { Place } from './table.js';

const NONCE_AT = 4;
const STAMP_AT = 8;
const ZERO_STAMP_AT = 16;
const LOOSE = 2 ** 31;
const HOLE = new DataView(new ArrayBuffer(ENTRY_BYTES));

/** Changes the place in an entry's head, in a page or in a record of the catalog. */
export function setPlace(view: DataView, at: number, { slot, nonce }: Place): void {
  view.setUint32(at, slot + (view.getUint32(at, true) >= LOOSE ? LOOSE : 0), true);
  view.setUint32(at + NONCE_AT, nonce, true);
}

/** The slot in the head at `at`. */
const slotAt = (view: DataView, at: number): number => view.getInt32(at, true) & (LOOSE - 1);

/** A window on one entry of a chunk's map. */
export class Extent {
  private readonly at: number;

  constructor(
    private readonly page: Page,
    private readonly entry: number,
  ) {
    this.at = entry * HEAD_BYTES;
  }

  get slot(): number {
    return slotAt(this.page.view, this.at);
  }

  get nonce(): number {
    return this.page.view.getUint32(this.at + NONCE_AT, true);
  }

  moveTo(place: Place): void {
    setPlace(this.page.view, this.at, place);
  }

  /** Whether the slot may still store blocks that this extent has trimmed. */
  get loose(): boolean {
    return this.page.view.getUint32(this.at, true) >= LOOSE;
  }

  set loose(loose: boolean) {
    this.page.view.setUint32(this.at, this.slot + (loose ? LOOSE : 0), true);
  }

  /** No block's stamp is higher. */
  get stamp(): number {
    return this.page.view.getFloat64(this.at + STAMP_AT, true);
  }

  /** No zero block's stamp is higher. */
  get zeroStamp(): number {
    return this.page.view.getFloat64(this.at + ZERO_STAMP_AT, true);
  }

  raiseStamp(stamp: number): void {
    if (stamp > this.stamp) this.page.view.setFloat64(this.at + STAMP_AT, stamp, true);
  }

  raiseZeroStamp(stamp: number): void {
    this.raiseStamp(stamp);
    if (stamp > this.zeroStamp) this.page.view.setFloat64(this.at + ZERO_STAMP_AT, stamp, true);
  }

  /** Makes it a hole. */
  reset(stamp: number): void {
    this.page.load(this.entry, HOLE, 0);
    this.raiseZeroStamp(stamp);
  }

  /** Whether a block is data or unknown. The others are zeros, whatever the slot holds. */
  has(block: number): boolean {
    const { page } = this;
    return (page.view.getUint8(page.bitmapAt(this.entry) + (block >> 3)) & (1 << (block & 7))) !== 0;
  }

  flip(block: number): void {
    const at = this.page.ownBitmapAt(this.entry) + (block >> 3);
    const { view } = this.page;
    view.setUint8(at, view.getUint8(at) ^ (1 << (block & 7)));
  }

  /** How many blocks it has. */
  get count(): number {
    const { view } = this.page;
    let count = 0;
    for (let at = this.page.bitmapAt(this.entry), end = at + BITMAP_BYTES; at < end; at += 4) {
      let bits = view.getInt32(at, true);
      bits = (bits - ((bits >>> 1) & 0x55555555)) | 0;
      bits = (bits & 0x33333333) + ((bits >>> 2) & 0x33333333);
      count += Math.imul((bits + (bits >>> 4)) & 0x0f0f0f0f, 0x01010101) >>> 24;
    }
    return count;
  }
}

keepSpecimen(new Extent(new Page(), 0));

/** A page of holes with this stamp. */
export function blankPage(stamp: number): Page {
  const page = new Page();
  for (let entry = 0; stamp > 0 && entry < PAGE_EXTENTS; entry++) new Extent(page, entry).raiseZeroStamp(stamp);
  return page;
}

/** Visits every entry with its slot and its count of blocks. */
export function forEachEntry(page: Page, visit: (slot: number, count: number) => void): void {
  for (let entry = 0, countedAt = -1, count = 0; entry < PAGE_EXTENTS; entry++) {
    // Neighbours mostly share their bitmap.
    const bitmapAt = page.bitmapAt(entry);
    if (bitmapAt !== countedAt) count = new Extent(page, entry).count;
    countedAt = bitmapAt;
    visit(slotAt(page.view, entry * HEAD_BYTES), count);
  }
}
