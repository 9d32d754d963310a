import { BRIEF_BYTES, ReadBatch } from '../base/batches.js';
import { KiB } from '../base/geometry.js';
import { poller } from '../base/poller.js';

/** How many turns in a row must have had a single item of a kind before such items stop waiting for company. */
export const LONE_TURNS = 8;
/**
 * So many messages then leave without even a look at the end of the turn, before one waits to see if it has company.
 * With that one they make a prime number, which no usual depth of queue keeps step with.
 */
export const UNWATCHED = 12;
/** From here on, company saves a read nothing, and waiting for it leaves the next process idle. */
export const BULKY_BYTES = 256 * KiB;

export interface Outlet {
  /** It may find nothing to do. */
  flush(): void;
  /** Follows a turn whose one prompt item was of a small read, and left at once. */
  leftAlone(): void;
  /** Follows each turn in which something was added. */
  afterTurn?(): void;
}

/**
 * Decides when a socket's output leaves: as a rule, at the end of the turn of the event loop. Prompt items, which are
 * reads and their answers, leave as soon as they fill a batch, and at once if they are large or keep coming alone.
 * Other messages leave at once while turns keep having only one.
 */
export class Outflow {
  private scheduled = false;
  private readonly prompt = new ReadBatch();
  private isBrief = false;
  private loneTurns = 0;
  /** As `prompt` and `loneTurns`, for items of any kind. */
  private items = 0;
  private singleTurns = 0;
  private unwatched = 0;

  constructor(private readonly outlet: Outlet) {}

  /** `readBytes` is the length of the read that the item belongs to, or 0 if it is not prompt. */
  added(readBytes: number): void {
    this.items++;
    if (readBytes > 0) {
      this.isBrief = readBytes <= BRIEF_BYTES;
      const isDue = this.prompt.add() || (this.prompt.count === 1 && this.loneTurns >= LONE_TURNS);
      if (isDue || readBytes >= BULKY_BYTES) this.outlet.flush();
    }
    if (this.scheduled) return;
    this.scheduled = true;
    poller.atTurnEnd(this.endTurn);
  }

  /** As `added`, for a whole message, and an outlet that needs no `afterTurn`. */
  addedMessage(readBytes: number): void {
    if (readBytes > 0 || this.unwatched === 0 || this.scheduled) return this.added(readBytes);
    this.unwatched--;
    this.outlet.flush();
  }

  private readonly endTurn = (): void => {
    const { outlet } = this;
    const prompt = this.prompt.count;
    if (prompt > 0) this.loneTurns = prompt === 1 ? this.loneTurns + 1 : 0;
    this.singleTurns = this.items === 1 ? this.singleTurns + 1 : 0;
    this.unwatched = this.singleTurns >= LONE_TURNS ? UNWATCHED : 0;
    this.prompt.endTurn();
    this.items = 0;
    this.scheduled = false;
    outlet.flush();
    outlet.afterTurn?.();
    if (prompt === 1 && this.isBrief && this.loneTurns > LONE_TURNS) outlet.leftAlone();
  };
}
