import { READ_BATCH } from '../base/batches.js';

/** How many turns in a row must have had a single prompt item before such items stop waiting for company. */
export const LONE_TURNS = 8;

/**
 * Decides when a socket's output leaves: as a rule, at the end of the turn of the event loop. Prompt items, which are
 * reads and their answers, leave as soon as they fill a batch, and at once while they keep coming alone.
 */
export class Outflow {
  private scheduled = false;
  private prompt = 0;
  private loneTurns = 0;

  /** `flush` may find nothing to do. `afterTurn` follows each turn in which something was added. */
  constructor(
    private readonly flush: () => void,
    private readonly afterTurn?: () => void,
  ) {}

  added(isPrompt: boolean): void {
    if (isPrompt && (++this.prompt === 1 ? this.loneTurns >= LONE_TURNS : this.prompt % READ_BATCH === 0)) this.flush();
    if (this.scheduled) return;
    this.scheduled = true;
    setImmediate(this.endTurn);
  }

  private readonly endTurn = (): void => {
    if (this.prompt > 0) this.loneTurns = this.prompt === 1 ? this.loneTurns + 1 : 0;
    this.prompt = 0;
    this.scheduled = false;
    this.flush();
    this.afterTurn?.();
  };
}
