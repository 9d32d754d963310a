import { assert } from '../base/errors.js';
import { inDiskOrder } from './geometry.js';
import { Change, encode } from './records.js';
import { ENTRY_BYTES, type Place, writeEntry } from './table.js';

const SLOT_BYTES = 4;
/** An item is a slot, its nonce, a block's number in it, and that block's entry. */
const NONCE_AT = 4;
const BLOCK_AT = 8;
const ENTRY_AT = 12;
const ITEM_BYTES = ENTRY_AT + ENTRY_BYTES;

/** Rising slot numbers, `stride` bytes apart. */
class SlotColumn {
  constructor(
    private readonly view: DataView,
    readonly start: number,
    readonly count: number,
    private readonly stride: number,
  ) {}

  /** -1 past the end. */
  at(index: number): number {
    return index < this.count ? this.view.getUint32(this.start + index * this.stride, true) : -1;
  }

  /** The first index whose slot is not lower. */
  seek(slot: number): number {
    let low = 0;
    for (let high = this.count; low < high;) {
      const middle = (low + high) >> 1;
      if (this.at(middle) < slot) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  has(slot: number): boolean {
    return this.at(this.seek(slot)) === slot;
  }
}

/** What one checkpoint deferred, as the catalog holds it: the slots whose earlier entries are void, then its items. */
export class Deferral {
  readonly voided: SlotColumn;
  readonly items: SlotColumn;
  private readonly view: DataView;
  private added = 0;

  constructor(
    readonly turn: number,
    voidedCount: number,
    private readonly bytes: Buffer,
  ) {
    const itemsAt = voidedCount * SLOT_BYTES;
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    this.voided = new SlotColumn(this.view, 0, voidedCount, SLOT_BYTES);
    this.items = new SlotColumn(this.view, itemsAt, (bytes.length - itemsAt) / ITEM_BYTES, ITEM_BYTES);
  }

  /** It is of no use until every item has been added, and `sortItems` has followed. */
  static blank(turn: number, voided: Set<number>, itemCount: number): Deferral {
    const bytes = Buffer.alloc(voided.size * SLOT_BYTES + itemCount * ITEM_BYTES);
    new Uint32Array(voided).sort().forEach((slot, n) => bytes.writeUInt32LE(slot, n * SLOT_BYTES));
    return new Deferral(turn, voided.size, bytes);
  }

  static from({ sequence, length, body }: Change): Deferral {
    return new Deferral(sequence, length, Buffer.from(body));
  }

  get isEmpty(): boolean {
    return this.bytes.length === 0;
  }

  encode(): Buffer {
    return encode(new Change('deferral', 0, { sequence: this.turn, length: this.voided.count, body: this.bytes }));
  }

  add(place: Place, block: number, stamp: number, checksum: number | undefined): void {
    const at = this.items.start + this.added++ * ITEM_BYTES;
    this.view.setUint32(at, place.slot, true);
    this.view.setUint32(at + NONCE_AT, place.nonce, true);
    this.view.setUint32(at + BLOCK_AT, block, true);
    writeEntry(this.bytes, at + ENTRY_AT, place, block, stamp, checksum);
  }

  sortItems(): void {
    const { view, items } = this;
    assert(this.added === items.count, 'a checkpoint defers as many entries as it has planned');
    const added = new DataView(new Uint8Array(this.bytes.subarray(items.start)).buffer);
    const field = (at: number) => (item: number) => added.getUint32(item * ITEM_BYTES + at, true);
    inDiskOrder(items.count, field(0), field(BLOCK_AT)).forEach((from, to) => {
      for (let at = 0; from !== to && at < ITEM_BYTES; at += 4)
        view.setInt32(items.start + to * ITEM_BYTES + at, added.getInt32(from * ITEM_BYTES + at));
    });
  }

  /** If it has an item for this slot. */
  placeOf(slot: number): Place | undefined {
    const { items } = this;
    const item = items.seek(slot);
    if (items.at(item) !== slot) return undefined;
    return { slot, nonce: this.view.getUint32(items.start + item * ITEM_BYTES + NONCE_AT, true) };
  }

  enter(item: number, table: Buffer): void {
    const { bytes } = this;
    const at = this.items.start + item * ITEM_BYTES;
    const to = this.view.getUint32(at + BLOCK_AT, true) * ENTRY_BYTES;
    for (let i = 0; i < ENTRY_BYTES; i++) table[to + i] = bytes[at + ENTRY_AT + i]!;
  }
}
