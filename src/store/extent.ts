/** The size of a map entry, in memory and in the catalog alike. */
export const EXTENT_ENTRY_BYTES = 56;
const NONCE_AT = 4;
const STAMP_AT = 8;
const ZERO_STAMP_AT = 16;
const BITMAP_AT = 24;
const LOOSE = 2 ** 31;

/** A window on one entry of a chunk's map. */
export class Extent {
  constructor(
    private readonly page: DataView,
    private readonly at: number,
  ) {}

  get slot(): number {
    return this.page.getUint32(this.at, true) & (LOOSE - 1);
  }

  get nonce(): number {
    return this.page.getUint32(this.at + NONCE_AT, true);
  }

  moveTo(slot: number, nonce: number): void {
    this.page.setUint32(this.at, slot + (this.loose ? LOOSE : 0), true);
    this.page.setUint32(this.at + NONCE_AT, nonce, true);
  }

  /** Whether the slot may still store blocks that this extent has trimmed. */
  get loose(): boolean {
    return this.page.getUint32(this.at, true) >= LOOSE;
  }

  set loose(loose: boolean) {
    this.page.setUint32(this.at, this.slot + (loose ? LOOSE : 0), true);
  }

  /** No block's stamp is higher. */
  get stamp(): number {
    return this.page.getFloat64(this.at + STAMP_AT, true);
  }

  /** No zero block's stamp is higher. */
  get zeroStamp(): number {
    return this.page.getFloat64(this.at + ZERO_STAMP_AT, true);
  }

  raiseStamp(stamp: number): void {
    if (stamp > this.stamp) this.page.setFloat64(this.at + STAMP_AT, stamp, true);
  }

  raiseZeroStamp(stamp: number): void {
    this.raiseStamp(stamp);
    if (stamp > this.zeroStamp) this.page.setFloat64(this.at + ZERO_STAMP_AT, stamp, true);
  }

  /** Makes it a hole. */
  reset(stamp: number): void {
    for (let i = 0; i < EXTENT_ENTRY_BYTES; i += 4) this.page.setUint32(this.at + i, 0);
    this.raiseZeroStamp(stamp);
  }

  /** Whether a block is data or unknown. The others are zeros, whatever the slot holds. */
  has(block: number): boolean {
    return (this.page.getUint8(this.at + BITMAP_AT + (block >> 3)) & (1 << (block & 7))) !== 0;
  }

  flip(block: number): void {
    const at = this.at + BITMAP_AT + (block >> 3);
    this.page.setUint8(at, this.page.getUint8(at) ^ (1 << (block & 7)));
  }

  /** How many blocks it has. */
  get count(): number {
    let count = 0;
    for (let at = this.at + BITMAP_AT; at < this.at + EXTENT_ENTRY_BYTES; at += 4) {
      let bits = this.page.getUint32(at);
      bits -= (bits >>> 1) & 0x55555555;
      bits = (bits & 0x33333333) + ((bits >>> 2) & 0x33333333);
      count += Math.imul((bits + (bits >>> 4)) & 0x0f0f0f0f, 0x01010101) >>> 24;
    }
    return count;
  }
}
