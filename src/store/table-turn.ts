import { Deferral } from './deferral.js';
import type { Parts } from './parts.js';
import type { Place } from './table.js';
import type { Writeback } from './writeback.js';

/** What one checkpoint does about the tables. */
export interface TableTurn {
  /** Those of the slots that have been taken since the last checkpoint. */
  fresh: number[];
  /** Those that have to catch up with their deferred entries, in the order of their slots. */
  due: Place[];
  /** For the blocks that are written in place. */
  deferral: Deferral;
}

/**
 * `released` are the slots that this checkpoint frees.
 *
 * No entry may outlast its slot's life, so a checkpoint whose catalog might not refer to a slot voids its entries. One
 * that an extent moves out of may still be in use, and catches up first. A slot that begins a life can have entries only
 * in a salvaged store.
 */
export function planTurn(
  { tables, deferred, slots }: Parts,
  writebacks: Writeback[],
  overwriteCount: number,
  released: Set<number>,
): TableTurn {
  const fresh = tables.dirtySlots().filter((slot) => slots.references(slot) > 0);
  const due = deferred.due();
  const voided = new Set<number>();
  const leave = (slot: number): void => {
    if (deferred.placeOf(slot)) voided.add(slot);
    due.delete(slot);
  };
  released.forEach(leave);
  fresh.forEach(leave);
  let items = overwriteCount;
  for (const writeback of writebacks) {
    items += writeback.deferredCount;
    if (writeback.inPlace) continue;
    leave(writeback.slot);
    if (voided.has(writeback.from) || !deferred.placeOf(writeback.from)) continue;
    voided.add(writeback.from);
    due.add(writeback.from);
  }
  return {
    fresh,
    due: Array.from(new Uint32Array(due).sort(), (slot) => deferred.placeOf(slot)!),
    deferral: Deferral.blank(deferred.turn, voided, items),
  };
}
