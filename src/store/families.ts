// What the catalog says of each chunk as a whole, worked out from its map where that is missing or may be wrong.
import { BLOCK } from '../base/geometry.js';
import type { Chunk } from './chunk.js';
import { forEachEntry } from './extent.js';
import { placementsIn } from './placement.js';
import type { Slots } from './slots.js';

/**
 * The family of a chunk that is left from a damaged catalog. Its map may be stale, and name slots that others have at
 * any offset, so a store that holds one reads every map on opening.
 */
export const SALVAGE = -1;

export function recount(chunk: Chunk): void {
  chunk.allocatedBytes = 0;
  for (const page of chunk.storedPages()) forEachEntry(page, (_, count) => (chunk.allocatedBytes += count * BLOCK));
}

/** Format 1 does not say which chunks are clones of each other. `slots` has counted all their references. */
export function findFamilies(chunks: Chunk[], slots: Slots, blocksPerExtent: number): void {
  const leaders = chunks.map((_, n) => n);
  const leaderOf = (n: number): number => {
    while (leaders[n] !== n) n = leaders[n] = leaders[leaders[n]!]!;
    return n;
  };
  // For each shared slot, the first chunk that names it, plus one, and the page in which it does.
  const [namers, pages] = [new Uint32Array(slots.end), new Int32Array(slots.end)];
  const tangled = new Set<number>();
  chunks.forEach((chunk, n) => {
    const meet = (slot: number, page: number): void => {
      if (slots.references(slot) < 2) return;
      if (namers[slot] === 0) [namers[slot], pages[slot]] = [n + 1, page];
      else if (pages[slot] !== page || page < 0) tangled.add(n);
      leaders[leaderOf(n)] = leaderOf(namers[slot]! - 1);
    };
    for (let number = 0; number < chunk.pages.length; number++) {
      const page = chunk.at(number);
      if (typeof page === 'object') forEachEntry(page, (slot) => meet(slot, number));
    }
    for (const { change } of chunk.pending) {
      if (change.kind === 'placed') for (const { slot } of placementsIn(change.body, blocksPerExtent)) meet(slot, -1);
    }
  });
  const salvaged = new Set([...tangled].map(leaderOf));
  chunks.forEach((chunk, n) => (chunk.family = salvaged.has(leaderOf(n)) ? SALVAGE : chunks[leaderOf(n)]!.id));
}
