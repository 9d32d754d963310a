/** The extents in one page of a chunk's map. */
export const PAGE_EXTENTS = 128;
/** A map entry in the catalog is its head, then its bitmap. */
export const HEAD_BYTES = 24;
export const BITMAP_BYTES = 32;
export const ENTRY_BYTES = HEAD_BYTES + BITMAP_BYTES;

const HEAD_WORDS = HEAD_BYTES / 4;
const ENTRY_WORDS = ENTRY_BYTES / 4;
const CELL_NUMBERS_AT = PAGE_EXTENTS * HEAD_BYTES;
const CELLS_AT = CELL_NUMBERS_AT + PAGE_EXTENTS;
/** A cell is a bitmap, then the count of entries that use it. */
const CELL_BYTES = BITMAP_BYTES + 4;
const LEAST_CELLS = 4;

const cellAt = (cell: number): number => CELLS_AT + cell * CELL_BYTES;

function copyWords(from: DataView, start: number, to: DataView, at: number, bytes: number): void {
  for (let i = 0; i < bytes; i += 4) to.setInt32(at + i, from.getInt32(start + i, true), true);
}

/** Whether the entry that starts at this word has the bitmap of the one before. */
function repeatsBitmap(words: Int32Array, entry: number): boolean {
  let differences = 0;
  for (let at = entry + HEAD_WORDS; at < entry + ENTRY_WORDS; at++)
    differences |= words[at]! ^ words[at - ENTRY_WORDS]!;
  return differences === 0;
}

/** Where a page is in the page file. It takes a `second` block only if its `length` needs one. */
export interface Home {
  readonly first: number;
  readonly second: number;
  readonly length: number;
  readonly checksum: number;
}

/**
 * One page of a chunk's map, as it is in memory and in the page file. Most extents are full or empty, so entries
 * with equal bitmaps keep one between them. That more than halves what a store needs for each extent.
 */
export class Page {
  /** Replaced as the number of cells changes. */
  view: DataView;
  /** Where the page file has these entries, if it does. */
  home: Home | undefined;
  /** Whether several chunks have had it. Each then copies it to change it. */
  shared = false;

  /** A copy of another's `bytes`. Without them, every entry is zeros. */
  constructor(bytes?: Uint8Array) {
    this.view = new DataView(bytes ? new Uint8Array(bytes).buffer : new ArrayBuffer(cellAt(LEAST_CELLS)));
    if (!bytes) this.addUsers(0, PAGE_EXTENTS);
  }

  get bytes(): Uint8Array {
    return new Uint8Array(this.view.buffer);
  }

  /** Where in `view` the entry's bitmap is. It may only be read. */
  bitmapAt(entry: number): number {
    return cellAt(this.cellOf(entry));
  }

  /** As `bitmapAt`, of a bitmap that may be changed. */
  ownBitmapAt(entry: number): number {
    const shared = this.cellOf(entry);
    if (this.users(shared) > 1) this.assign(entry, this.newCell(this.view, cellAt(shared)));
    return this.bitmapAt(entry);
  }

  /** Takes an entry from the catalog's form. */
  load(entry: number, from: DataView, at: number): void {
    copyWords(from, at, this.view, entry * HEAD_BYTES, HEAD_BYTES);
    const neighbour = this.cellOf(Math.max(0, entry - 1));
    const bitmapAt = at + HEAD_BYTES;
    const cell = this.holds(neighbour, from, bitmapAt) ? neighbour : this.find(from, bitmapAt, -1);
    this.assign(entry, cell ?? this.newCell(from, bitmapAt));
  }

  /** Takes consecutive entries from the catalog's form, which is aligned to a word. */
  loadRun(first: number, count: number, from: DataView): void {
    const words = new Int32Array(from.buffer, from.byteOffset, count * ENTRY_WORDS);
    for (let start = 0, end = 1; start < count; start = end++) {
      while (end < count && repeatsBitmap(words, end * ENTRY_WORDS)) end++;
      this.load(first + start, from, start * ENTRY_BYTES);
      if (end - start === 1) continue;
      const cell = this.cellOf(first + start);
      const heads = new Int32Array(this.view.buffer, 0, PAGE_EXTENTS * HEAD_WORDS);
      for (let i = start + 1; i < end; i++) {
        const source = i * ENTRY_WORDS;
        const target = (first + i) * HEAD_WORDS;
        for (let word = 0; word < HEAD_WORDS; word++) heads[target + word] = words[source + word]!;
        this.assign(first + i, cell);
      }
    }
  }

  /** Gives an entry in the catalog's form. */
  save(entry: number, to: DataView, at: number): void {
    copyWords(this.view, entry * HEAD_BYTES, to, at, HEAD_BYTES);
    copyWords(this.view, this.bitmapAt(entry), to, at + HEAD_BYTES, BITMAP_BYTES);
  }

  /** Lets entries that have changed share their bitmaps again, and gives back the memory that this frees. */
  tidy(first: number, count: number): void {
    let freed = false;
    for (let entry = first; entry < first + count; entry++) {
      const own = this.cellOf(entry);
      const twin = this.users(own) === 1 ? this.find(this.view, cellAt(own), own) : undefined;
      if (twin !== undefined) this.assign(entry, twin);
      freed ||= twin !== undefined;
    }
    if (freed && this.cells > LEAST_CELLS) this.shrink();
  }

  private get cells(): number {
    return (this.view.byteLength - CELLS_AT) / CELL_BYTES;
  }

  private cellOf(entry: number): number {
    return this.view.getUint8(CELL_NUMBERS_AT + entry);
  }

  private users(cell: number): number {
    return this.view.getUint8(cellAt(cell) + BITMAP_BYTES);
  }

  private addUsers(cell: number, count: number): void {
    this.view.setUint8(cellAt(cell) + BITMAP_BYTES, this.users(cell) + count);
  }

  private assign(entry: number, cell: number): void {
    this.addUsers(this.cellOf(entry), -1);
    this.addUsers(cell, 1);
    this.view.setUint8(CELL_NUMBERS_AT + entry, cell);
  }

  private holds(cell: number, bitmap: DataView, at: number): boolean {
    for (let i = 0; i < BITMAP_BYTES; i += 4) {
      if (this.view.getInt32(cellAt(cell) + i, true) !== bitmap.getInt32(at + i, true)) return false;
    }
    return true;
  }

  private find(bitmap: DataView, at: number, except: number): number | undefined {
    for (let cell = 0, { cells } = this; cell < cells; cell++) {
      if (cell !== except && this.users(cell) > 0 && this.holds(cell, bitmap, at)) return cell;
    }
    return undefined;
  }

  private newCell(bitmap: DataView, at: number): number {
    const { cells } = this;
    let cell = 0;
    while (cell < cells && this.users(cell) > 0) cell++;
    if (cell === cells) {
      // The one beyond a cell for each entry is for an entry that is moving.
      const grown = new Uint8Array(cellAt(Math.min(4 * cells, PAGE_EXTENTS + 1)));
      grown.set(this.bytes);
      this.view = new DataView(grown.buffer);
    }
    copyWords(bitmap, at, this.view, cellAt(cell), BITMAP_BYTES);
    return cell;
  }

  private shrink(): void {
    const used = Array.from({ length: this.cells }, (_, cell) => cell).filter((cell) => this.users(cell) > 0);
    if (4 * used.length > this.cells) return;
    const old = this.view;
    this.view = new DataView(old.buffer.slice(0, cellAt(Math.max(LEAST_CELLS, used.length))));
    this.bytes.fill(0, CELLS_AT);
    used.forEach((cell, place) => copyWords(old, cellAt(cell), this.view, cellAt(place), CELL_BYTES));
    for (let entry = 0; entry < PAGE_EXTENTS; entry++) {
      this.view.setUint8(CELL_NUMBERS_AT + entry, used.indexOf(this.cellOf(entry)));
    }
  }
}
