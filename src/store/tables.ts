import { AshlarError } from '../base/errors.js';
import { mark } from '../base/marks.js';
import type { Deferral } from './deferral.js';
import type { Deferred } from './deferred.js';
import type { SlotFiles } from './slot-files.js';
import { onEach } from './stable-file.js';
import { ENTRY_BYTES, isSound, type Place, TABLE_BYTES } from './table.js';
import { withWorkers } from './workers.js';

const LONGEST_WRITE = 256;
/**
 * Once the cache is full, one in this many tables that pass by takes another's place. A table in steady use soon gets
 * in, and requests that roam a large store do not churn the cache, and with it the collector.
 */
const ADMITTED = 32;
/** About what one batch of a checkpoint writes. */
const MOST_SPARES = 256;
/** Tables that a checkpoint reads from the disk at once. */
const READERS = 32;

/**
 * The tables in memory, each with its deferred entries. A slot's table is in at most one of the three maps, so there is
 * never a stale twin.
 */
export class Tables {
  /** Newer than the disk. */
  private readonly dirty = new Map<number, Buffer>();
  /** Least recently used first. */
  private readonly clean = new Map<number, Buffer>();
  private readonly loading = new Map<number, Promise<Buffer | undefined>>();
  private readonly scratch = Buffer.alloc(TABLE_BYTES);
  /** The dirty tables that were read only to be written, and that nobody may have kept. They leave their memory here. */
  private readonly passing = new Set<number>();
  private readonly spares: Buffer[] = [];
  private offered = 0;

  constructor(
    private readonly files: SlotFiles,
    private readonly deferred: Deferred,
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
    if (known || this.loading.has(slot) || !this.readAtOnce(slot, this.scratch)) return known;
    if (!this.admits()) return this.scratch;
    const table = Buffer.allocUnsafeSlow(TABLE_BYTES).fill(this.scratch);
    this.remember(slot, table);
    return table;
  }

  /** If the disk refuses, it has only the deferred entries. `thorough` reads it afresh, past the page cache. */
  async get(place: Place, thorough = false): Promise<Buffer> {
    return (await this.fetch(place, thorough)) ?? this.blank(place.slot);
  }

  /** Writes these slots' tables. If one cannot be read, `orBlank` gives up all but its deferred entries as unknown. */
  async catchUp(places: readonly Place[], orBlank: boolean): Promise<void> {
    const slow = places.filter(({ slot }) => !this.holdAtOnce(slot));
    await withWorkers(READERS, slow, (place) => this.hold(place, orBlank));
    await this.flush(places.map(({ slot }) => slot));
  }

  /** Ends a checkpoint's turn, whose entries count from now on. */
  endTurn(deferral: Deferral): void {
    const { items } = deferral;
    deferral.sortItems();
    this.deferred.endTurn(deferral);
    for (let item = 0; item < items.count; item++) {
      const table = this.clean.get(items.at(item));
      if (table) deferral.enter(item, table);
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
        if (!this.passing.delete(slot + i)) this.offer(slot + i, table);
        else if (this.spares.length < MOST_SPARES) this.spares.push(table);
      });
    }
  }

  private readAtOnce(slot: number, into: Buffer): boolean {
    const isRead = this.files.readTableAtOnce(slot, into);
    if (isRead) this.deferred.complete(slot, into);
    return isRead;
  }

  private blank(slot: number): Buffer {
    return this.deferred.complete(slot, Buffer.alloc(TABLE_BYTES));
  }

  /** Undefined if the disk refuses. */
  private async fetch(place: Place, thorough: boolean): Promise<Buffer | undefined> {
    const { slot } = place;
    if (thorough) this.clean.delete(slot);
    this.passing.delete(slot);
    const known = this.cached(slot) ?? this.loading.get(slot);
    if (known) return known;
    const loading = this.load(place, thorough);
    this.loading.set(slot, loading);
    return loading;
  }

  /** Makes a table dirty, so that it stays in memory until `flush`, if that takes no wait. */
  private holdAtOnce(slot: number): boolean {
    const known = this.clean.get(slot) ?? this.dirty.get(slot);
    if (known) return (this.put(slot, known), true);
    if (this.loading.has(slot)) return false;
    const table = this.spares.pop() ?? Buffer.allocUnsafeSlow(TABLE_BYTES);
    if (!this.readAtOnce(slot, table)) return (this.spares.push(table), false);
    this.dirty.set(slot, table);
    this.passing.add(slot);
    return true;
  }

  private async hold(place: Place, orBlank: boolean): Promise<void> {
    const { slot } = place;
    let found: Buffer | undefined;
    // A load that began meanwhile could end after the entries are dropped, with the table as it was before them.
    do found = await this.fetch(place, false);
    while (this.loading.has(slot));
    const table = this.cached(slot) ?? found ?? (orBlank ? this.blank(slot) : undefined);
    if (!table) throw new AshlarError('unavailable', `cannot read the checksums of slot ${slot}: check the disk`);
    this.put(slot, table);
  }

  private offer(slot: number, table: Buffer): void {
    if (this.admits()) this.remember(slot, table);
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
    this.offer(place.slot, this.deferred.complete(place.slot, table));
    return table;
  }
}

/** Two sound entries differ only if a crash cut a checkpoint short, and then newer entries override both. */
function merge(copies: Buffer[], place: Place): Buffer {
  const table = Buffer.alloc(TABLE_BYTES);
  for (let at = 0; at < TABLE_BYTES; at += ENTRY_BYTES) {
    copies.find((copy) => isSound(copy, place, at / ENTRY_BYTES))?.copy(table, at, at, at + ENTRY_BYTES);
  }
  return table;
}
