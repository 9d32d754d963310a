import { AshlarError } from '../base/errors.js';
import { mark } from '../base/marks.js';
import type { SlotFiles } from './slot-files.js';
import { onEach } from './stable-file.js';
import { ENTRY_BYTES, isSound, type Place, TABLE_BYTES } from './table.js';

const LONGEST_WRITE = 256;
/**
 * Once the cache is full, one in this many tables that pass by takes another's place. A table in steady use soon gets
 * in, and requests that roam a large store do not churn the cache, and with it the collector.
 */
const ADMITTED = 32;
/** About what one batch of a checkpoint edits. */
const MOST_SPARES = 256;

/** The tables in memory. A slot's table is in at most one of the three maps, so there is never a stale twin. */
export class Tables {
  /** Newer than the disk. */
  private readonly dirty = new Map<number, Buffer>();
  /** Least recently used first. */
  private readonly clean = new Map<number, Buffer>();
  private readonly loading = new Map<number, Promise<Buffer | undefined>>();
  private readonly scratch = Buffer.alloc(TABLE_BYTES);
  /** The dirty tables that were read only to be edited, and that nobody may have kept. They leave their memory here. */
  private readonly passing = new Set<number>();
  private readonly spares: Buffer[] = [];
  private offered = 0;

  constructor(
    private readonly files: SlotFiles,
    private readonly capacity: number,
    private readonly readOnly: boolean,
  ) {}

  private cached(slot: number): Buffer | undefined {
    const table = this.clean.get(slot);
    if (!table) return this.dirty.get(slot);
    this.clean.delete(slot);
    this.clean.set(slot, table);
    return table;
  }

  /**
   * The table, if it is here or in the page cache. It is valid only until the caller yields or asks for another, so that
   * a miss, which is the rule in a large store, allocates nothing.
   */
  glance(slot: number): Buffer | undefined {
    const known = this.cached(slot);
    if (known || this.loading.has(slot) || !this.files.readTableAtOnce(slot, this.scratch)) return known;
    if (!this.admits()) return this.scratch;
    const table = Buffer.allocUnsafeSlow(TABLE_BYTES).fill(this.scratch);
    this.remember(slot, table);
    return table;
  }

  /** Undefined if the disk refuses. `thorough` reads it afresh, past the page cache. */
  async get(place: Place, thorough = false): Promise<Buffer | undefined> {
    if (thorough) this.clean.delete(place.slot);
    this.passing.delete(place.slot);
    const known = this.cached(place.slot) ?? this.loading.get(place.slot);
    if (known) return known;
    const loading = this.load(place, thorough);
    this.loading.set(place.slot, loading);
    return loading;
  }

  /** As `glance`, but the table counts as changed, and is held in memory until `flush`. */
  editAtOnce(slot: number): Buffer | undefined {
    const known = this.clean.get(slot) ?? this.dirty.get(slot);
    if (known) return this.put(slot, known);
    if (this.loading.has(slot)) return undefined;
    const table = this.spares.pop() ?? Buffer.allocUnsafeSlow(TABLE_BYTES);
    if (!this.files.readTableAtOnce(slot, table)) return void this.spares.push(table);
    this.dirty.set(slot, table);
    this.passing.add(slot);
    return table;
  }

  /** As `editAtOnce`, from the disk. If the table cannot be read, `orBlank` gives its blocks up as unknown. */
  async edit(place: Place, orBlank: boolean): Promise<Buffer> {
    for (;;) {
      const found = this.cached(place.slot) ?? (await this.get(place));
      // A load that began meanwhile would bring back the table as it was.
      if (this.loading.has(place.slot)) continue;
      const table = this.cached(place.slot) ?? found;
      if (table) return this.put(place.slot, table);
      if (orBlank) return this.put(place.slot, Buffer.alloc(TABLE_BYTES));
      throw new AshlarError('unavailable', `cannot read the checksums of slot ${place.slot}: check the disk`);
    }
  }

  put(slot: number, table: Buffer): Buffer {
    this.clean.delete(slot);
    this.dirty.set(slot, table);
    return table;
  }

  dirtySlots(): number[] {
    return [...this.dirty.keys()];
  }

  forget(slot: number): void {
    this.dirty.delete(slot);
    this.clean.delete(slot);
  }

  async flush(slots: Iterable<number>): Promise<void> {
    const runs = this.files
      .runsOf(slots, LONGEST_WRITE)
      .map((run) => ({ slot: run[0]!, data: run.map((slot) => this.dirty.get(slot)!) }));
    await this.files.writeTables(runs);
    for (const { slot, data } of runs) {
      data.forEach((table, i) => {
        this.dirty.delete(slot + i);
        const isSpare = this.passing.delete(slot + i);
        if (this.admits()) this.remember(slot + i, table);
        else if (isSpare && this.spares.length < MOST_SPARES) this.spares.push(table);
      });
    }
  }

  private get nearlyFull(): number {
    return this.capacity - (this.capacity >> 4);
  }

  private admits(): boolean {
    return this.clean.size < this.nearlyFull || ++this.offered % ADMITTED === 0;
  }

  private remember(slot: number, table: Buffer): void {
    this.clean.set(slot, table);
    if (this.clean.size <= this.capacity) return;
    // Finding a map's oldest key is slow after many deletions, so several go at once.
    for (const oldest of this.clean.keys()) {
      this.clean.delete(oldest);
      if (this.clean.size <= this.nearlyFull) break;
    }
  }

  private async load(place: Place, thorough: boolean): Promise<Buffer | undefined> {
    const copies = await this.files.tableFiles(place.slot);
    const at = this.files.tableAt(place.slot);
    const found = copies.map(() => Buffer.allocUnsafeSlow(TABLE_BYTES));
    const readable = await Promise.all(copies.map((file, i) => file.read(found[i]!, at, thorough)));
    let table: Buffer = found[0]!;
    if (found.some((other) => !other.equals(table))) {
      table = merge(found, place);
      mark('store.table-repaired-from-pair');
      const wrong = copies.filter((_, i) => !this.readOnly && !found[i]!.equals(table));
      await onEach(wrong, (file) => file.write([table], at));
    }
    this.loading.delete(place.slot);
    if (!readable.includes(true)) return undefined;
    if (this.admits()) this.remember(place.slot, table);
    return table;
  }
}

/** Two sound entries differ only if a crash cut a checkpoint short, and then the journal overrides both. */
function merge(copies: Buffer[], place: Place): Buffer {
  const table = Buffer.alloc(TABLE_BYTES);
  for (let at = 0; at < TABLE_BYTES; at += ENTRY_BYTES) {
    copies.find((copy) => isSound(copy, place, at / ENTRY_BYTES))?.copy(table, at, at, at + ENTRY_BYTES);
  }
  return table;
}
