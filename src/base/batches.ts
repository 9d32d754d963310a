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

/**
 * Reads pass from one process to the next this many at a time. In one batch for each turn of the event loop, all that a
 * client has in flight would travel together, and only one process would work at any moment.
 */
export const READ_BATCH = 8;

/** The largest read that is over too soon to be worth sleeping through. */
export const BRIEF_BYTES = 32 * KiB;
