import { AshlarError } from '../base/errors.js';
import { mark } from '../base/marks.js';
import type { SlotFiles } from './slot-files.js';
import { onEach } from './stable-file.js';
import { ENTRY_BYTES, isSound, type Place, TABLE_BYTES } from './table.js';

const LONGEST_WRITE = 256;

/** The tables in memory. A slot's table is in at most one of the three maps, so there is never a stale twin. */
export class Tables {
  /** Newer than the disk. */
  private readonly dirty = new Map<number, Buffer>();
  /** Least recently used first. */
  private readonly clean = new Map<number, Buffer>();
  private readonly loading = new Map<number, Promise<Buffer | undefined>>();

  constructor(
    private readonly files: SlotFiles,
    private readonly capacity: number,
    private readonly readOnly: boolean,
  ) {}

  cached(slot: number): Buffer | undefined {
    const table = this.clean.get(slot);
    if (!table) return this.dirty.get(slot);
    this.clean.delete(slot);
    this.clean.set(slot, table);
    return table;
  }

  /** Undefined if the disk refuses. `thorough` reads it afresh, past the page cache. */
  async get(place: Place, thorough = false): Promise<Buffer | undefined> {
    if (thorough) this.clean.delete(place.slot);
    const known = this.cached(place.slot) ?? this.loading.get(place.slot);
    if (known) return known;
    const loading = this.load(place, thorough);
    this.loading.set(place.slot, loading);
    return loading;
  }

  /** The table, held in memory until `flush`. If it cannot be read, `orBlank` gives its blocks up as unknown. */
  async edit(place: Place, orBlank: boolean): Promise<Buffer> {
    for (;;) {
      const table = this.cached(place.slot);
      if (table) return this.put(place.slot, table);
      if ((await this.get(place)) || this.loading.has(place.slot)) continue;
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
    for (const run of this.files.runsOf(slots, LONGEST_WRITE)) {
      const tables = run.map((slot) => this.dirty.get(slot)!);
      await onEach(await this.files.tableFiles(run[0]!), (file) => file.write(tables, this.files.tableAt(run[0]!)));
      run.forEach((slot, i) => {
        this.dirty.delete(slot);
        this.remember(slot, tables[i]!);
      });
    }
  }

  private remember(slot: number, table: Buffer): void {
    this.clean.set(slot, table);
    if (this.clean.size <= this.capacity) return;
    // Finding a map's oldest key is slow after many deletions, so several go at once.
    for (const oldest of this.clean.keys()) {
      this.clean.delete(oldest);
      if (this.clean.size <= this.capacity - (this.capacity >> 4)) break;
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
    this.remember(place.slot, table);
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
