import { MiB } from '../base/geometry.js';
import { Budget, type Pool, SMALL_PIECE } from './budget.js';
import type { BlockDevice } from './device.js';
import type { Request } from './request.js';
import { Command, Flag } from './wire.js';

/**
 * What a gateway has under way in large writes that are only parts of transfers. Stores copy those that are in flight
 * at every checkpoint, so more of them would cost the servers memory and make them all slower.
 */
export const PARTS_BYTES = 5 * MiB;

const carriesData = ({ command, flags, failure }: Request): boolean =>
  !failure && (command === Command.write || (flags & Flag.noHole) !== 0);

/**
 * One connection's share of those. They have a pool of their own, so that no other request waits behind them. While
 * that is jammed they are not counted.
 */
export class Parts {
  private readonly budget: Budget;
  /** What has been taken for the next piece, once it is admitted. */
  private charge: number | undefined;

  /** `onTurn` is called when a piece that had to wait should be asked for again. */
  constructor(
    pool: Pool,
    private readonly device: BlockDevice,
    onTurn: () => void,
  ) {
    this.budget = new Budget(pool);
    this.budget.onTurn = onTurn;
  }

  /** Whether the request's next piece may go on. It then may until `started`. */
  admits(request: Request): boolean {
    if (this.charge !== undefined || request.length <= SMALL_PIECE) return true;
    const { next, wanted } = request;
    const isPart = wanted > SMALL_PIECE && carriesData(request) && this.device.isPart(next, wanted);
    const allowed = isPart ? this.budget.allowance(wanted) : undefined;
    if (allowed === 0) return false;
    this.charge = allowed === wanted ? wanted : 0;
    this.budget.take(this.charge);
    // It may have joined the line as a part, and be none by now.
    this.budget.withdraw();
    return true;
  }

  /** Returns what to give to `ended`. */
  started(): number {
    const { charge = 0 } = this;
    this.charge = undefined;
    return charge;
  }

  ended(charge: number): void {
    if (charge > 0) this.budget.release(charge);
  }

  /** No further piece will start. */
  withdraw(): void {
    this.ended(this.started());
    this.budget.withdraw();
  }
}
