import { KiB } from './geometry.js';

/** Cuts a list into consecutive pieces of at most `size` items. */
export function batches<T>(items: readonly T[], size: number): T[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, i) => items.slice(i * size, (i + 1) * size));
}

/** Appends to the list that a map holds under `key`. */
export function append<K, V>(lists: Map<K, V[]>, key: K, item: V): void {
  const list = lists.get(key);
  if (list) list.push(item);
  else lists.set(key, [item]);
}

export const READ_BATCH = { small: 8, large: 32 };
/** How many turns with reads in them are looked at to choose a size. */
export const BATCH_TURNS = 32;

/**
 * Reads pass from one process to the next in batches. In one for each turn of the event loop, all that a client has in
 * flight would travel together, and only one process would work at any moment. But each batch costs calls and wakes a
 * thread, so they are large while some turns have more reads than a large one holds.
 */
export class ReadBatch {
  /** The reads of this turn. */
  count = 0;
  private size = READ_BATCH.small;
  private turns = 0;
  private fullest = 0;

  /** Whether this read fills a batch. */
  add(): boolean {
    return ++this.count % this.size === 0;
  }

  endTurn(): void {
    if (this.count === 0) return;
    this.fullest = Math.max(this.fullest, this.count);
    this.count = 0;
    if (++this.turns < BATCH_TURNS) return;
    this.size = this.fullest > READ_BATCH.large ? READ_BATCH.large : READ_BATCH.small;
    this.turns = this.fullest = 0;
  }
}

/** The largest read that is over too soon to be worth sleeping through. */
export const BRIEF_BYTES = 32 * KiB;
