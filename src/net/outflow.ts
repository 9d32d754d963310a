import { READ_BATCH } from '../base/batches.js';
import { KiB } from '../base/geometry.js';
import { poller } from '../base/poller.js';

/** How many turns in a row must have had a single prompt item before such items stop waiting for company. */
export const LONE_TURNS = 8;
/** The largest read that is over too soon to be worth sleeping through. */
export const BRIEF_BYTES = 32 * KiB;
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
 */
export class Outflow {
  private scheduled = false;
  private prompt = 0;
  private isBrief = false;
  private loneTurns = 0;

  constructor(private readonly outlet: Outlet) {}

  /** `readBytes` is the length of the read that the item belongs to, or 0 if it is not prompt. */
  added(readBytes: number): void {
    if (readBytes > 0) {
      this.isBrief = readBytes <= BRIEF_BYTES;
      const isDue = ++this.prompt === 1 ? this.loneTurns >= LONE_TURNS : this.prompt % READ_BATCH === 0;
      if (isDue || readBytes >= BULKY_BYTES) this.outlet.flush();
    }
    if (this.scheduled) return;
    this.scheduled = true;
    poller.atTurnEnd(this.endTurn);
  }

  private readonly endTurn = (): void => {
    const { outlet, prompt } = this;
    if (prompt > 0) this.loneTurns = prompt === 1 ? this.loneTurns + 1 : 0;
    this.prompt = 0;
    this.scheduled = false;
    outlet.flush();
    outlet.afterTurn?.();
    if (prompt === 1 && this.isBrief && this.loneTurns > LONE_TURNS) outlet.leftAlone();
  };
}
