// Under writes that roam a store, each changed block has a table of its own, and writing those with every checkpoint
// would double its work. So the changed entries go to the catalog, and the tables take turns to catch up.
import type { Deferral } from './deferral.js';
import type { Root } from './superblock.js';
import type { Place } from './table.js';

/** In so many checkpoints every table has its turn. */
const TURNS = 8;
/** The neighbours in a stripe share a turn, and with it a write to the disk. Both numbers are part of the format. */
const STRIPES_PER_FILE = 2 ** 14;

/** Whether every table has had its turn since that of a deferral, when the `next` has yet to come. */
export const isSpent = (turn: number, next: number): boolean => next - turn > TURNS;

/**
 * The entries that the tables on the disk may lack. A slot's table is the stored one with these entered over it, oldest
 * first. That holds however much of a table's last write arrived, since every change in place passes through here.
 */
export class Deferred {
  /** That of the next checkpoint. One that is cut short has its turn again. */
  turn: number;
  private readonly stripe: number;
  private draining = false;

  constructor(
    private deferrals: Deferral[],
    { turn = 0, geometry }: Root,
  ) {
    this.turn = turn;
    this.stripe = Math.ceil(geometry.slotsPerFile / STRIPES_PER_FILE);
  }

  /** Oldest first. */
  get all(): readonly Deferral[] {
    return this.deferrals;
  }

  /** If there are entries for this slot. */
  placeOf(slot: number): Place | undefined {
    let place: Place | undefined;
    for (let n = this.firstFor(slot); n < this.deferrals.length; n++) place ??= this.deferrals[n]!.placeOf(slot);
    return place;
  }

  /** Brings a table from the disk up to date. */
  complete(slot: number, table: Buffer): Buffer {
    for (let n = this.firstFor(slot); n < this.deferrals.length; n++) {
      const deferral = this.deferrals[n]!;
      const { items } = deferral;
      for (let item = items.seek(slot); items.at(item) === slot; item++) deferral.enter(item, table);
    }
    return table;
  }

  /** Gives the next turn to every table. Its checkpoint must begin a generation, to leave the deferrals behind. */
  drain(): void {
    this.draining = true;
  }

  /** The slots that have entries here, and whose turn it is. */
  due(): Set<number> {
    const slots = new Set<number>();
    for (const { voided, items } of this.deferrals) {
      for (let n = 0; n < voided.count; n++) slots.delete(voided.at(n));
      for (let n = 0; n < items.count; n++) if (this.hasTurn(items.at(n))) slots.add(items.at(n));
    }
    return slots;
  }

  /** Once the tables that were `due` are synced. */
  endTurn(deferral: Deferral): void {
    this.turn++;
    this.deferrals = this.draining ? [] : this.deferrals.filter(({ turn }) => !isSpent(turn, this.turn));
    if (!deferral.isEmpty) this.deferrals.push(deferral);
    this.draining = false;
  }

  private hasTurn(slot: number): boolean {
    return this.draining || Math.floor(slot / this.stripe) % TURNS === this.turn % TURNS;
  }

  /** The oldest deferral whose entries for this slot count. */
  private firstFor(slot: number): number {
    let n = this.deferrals.length - 1;
    while (n > 0 && !this.deferrals[n]!.voided.has(slot)) n--;
    return Math.max(0, n);
  }
}
