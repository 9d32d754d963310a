import { AioContext, ControlBlocks } from '../base/aio-context.js';
import { BRIEF_BYTES } from '../base/batches.js';
import { addressOf, alignedBuffer } from '../base/buffers.js';
import { poller } from '../base/poller.js';

const PATIENCE_MS = 1;
/** How many reads in a row must have come alone before one is waited for. */
export const LONE_RUN = 8;
/** So many more, after a read that had to be given up. It doubles each time, so that a slow disk is rarely tried. */
const PENALTY = { least: 8, most: 4096 };

/**
 * Small direct reads that the event loop waits for. When there is nothing else to do, that is quicker than to sleep in
 * the loop, be woken, and find the way back to the caller. The wait is bounded, so a disk that hangs freezes nothing:
 * the read is given up, and keeps the memory here to itself until it ends.
 */
export class LoneReads {
  private readonly block = new ControlBlocks('read', 1);
  private readonly buffer = alignedBuffer(BRIEF_BYTES);
  private readonly address = addressOf(this.buffer);
  /** What the last read came to, or nothing while it is with the kernel. */
  private bytes: number | undefined = 0;
  private askedThisTurn = false;
  private toWait = LONE_RUN;
  private penalty = PENALTY.least;

  constructor(private readonly context: Pick<AioContext, 'submit' | 'collect'>) {}

  /** False, with `into` untouched, if the read has to be made in the ordinary way. */
  read(fd: number, into: Buffer, position: number, diskIsIdle: boolean): boolean {
    const { length } = into;
    if (!this.isAlone(diskIsIdle && length <= BRIEF_BYTES)) return false;
    if (!this.hasEnded()) return false;
    this.block.set(0, 0, fd, this.address, length, position);
    if (this.context.submit(this.block, 1) !== 1) return this.giveUp();
    this.bytes = undefined;
    poller.linger(this.hasEnded);
    if (this.bytes === undefined) this.context.collect(PATIENCE_MS, this.ended);
    if (this.bytes !== length) return this.giveUp();
    this.buffer.copy(into, 0, 0, length);
    this.penalty = PENALTY.least;
    return true;
  }

  private isAlone(fit: boolean): boolean {
    if (!fit || this.askedThisTurn) {
      this.toWait = Math.max(this.toWait, LONE_RUN);
      return false;
    }
    this.askedThisTurn = true;
    poller.atTurnEnd(this.endTurn);
    if (this.toWait === 0) return true;
    this.toWait--;
    return false;
  }

  private giveUp(): false {
    this.toWait = this.penalty;
    this.penalty = Math.min(2 * this.penalty, PENALTY.most);
    return false;
  }

  private readonly hasEnded = (): boolean => {
    if (this.bytes === undefined) this.context.collect(0, this.ended);
    return this.bytes !== undefined;
  };

  private readonly endTurn = (): void => void (this.askedThisTurn = false);

  private readonly ended = (_: number, bytes: number): void => void (this.bytes = bytes);
}

let shared: { reads: LoneReads | undefined } | undefined;

export function sharedLoneReads(): LoneReads | undefined {
  if (shared) return shared.reads;
  const context = AioContext.open(1);
  return (shared = { reads: context && new LoneReads(context) }).reads;
}
