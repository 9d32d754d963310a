import { borrow, giveBack } from '../base/buffers.js';
import type { Clock } from '../base/clock.js';
import type { Failure, WriteOp } from '../protocol/host.js';

/** Only a request of this share of a transfer, or more, is taken for a part of something larger. */
const LEAST_SHARE = 1 / 8;
/** How long the start of a transfer waits for the rest. Behind other large writes, waiting costs it little. */
const WAIT_MS = { alone: 1, behindOthers: 10 };

type Piece = WriteOp & { data: Buffer };

/**
 * Joins adjacent writes into whole transfers, which a store writes once instead of through its journal. Kernels cut a
 * large write into requests of 128 or 512 KiB. Writes leave in the order in which they came, also those of
 * different connections: one that a client repeats after reconnecting must not come before its first copy.
 */
export class Gatherer {
  private held: { index: number; pieces: Piece[]; end: number; cancel: () => void } | undefined;
  private inFlight = 0;
  /** Whether the last beginning of a transfer got its rest. */
  private isJoining = false;

  /** Unless it `joins`, every write leaves as it came. */
  constructor(
    private readonly transferBytes: number,
    private readonly joins: boolean,
    private readonly clock: Clock,
    private readonly send: (index: number, op: WriteOp) => void,
  ) {}

  /** Whether a write that came next would most likely leave as less than a transfer. */
  isPart(index: number, offset: number, length: number): boolean {
    const { transferBytes } = this;
    if (offset % transferBytes === 0 && length % transferBytes === 0) return false;
    return !this.continues(index, offset) && !(this.isJoining && offset % transferBytes === 0);
  }

  /** `op` lies within one transfer of the chunk at `index`, unless it has no data. It is part of a request. */
  add(index: number, op: WriteOp, requestBytes: number): void {
    const { held, transferBytes } = this;
    if (op.data && held && this.continues(index, op.offset)) {
      held.pieces.push(op as Piece);
      held.end += op.length;
      if (held.end % transferBytes === 0) this.release();
      return;
    }
    this.release();
    const begins = this.joins && op.offset % transferBytes === 0 && op.length < transferBytes;
    if (!op.data || !begins || requestBytes < transferBytes * LEAST_SHARE) return this.send(index, op);
    const cancel = this.clock.after(this.inFlight > 0 ? WAIT_MS.behindOthers : WAIT_MS.alone, () => this.release());
    this.held = { index, pieces: [op as Piece], end: op.offset + op.length, cancel };
  }

  private continues(index: number, offset: number): boolean {
    return this.held?.index === index && this.held.end === offset;
  }

  private release(): void {
    if (!this.held) return;
    const { index, pieces, end, cancel } = this.held;
    this.held = undefined;
    cancel();
    const { offset, data } = pieces[0]!;
    const done = (failure?: Failure): void => {
      this.inFlight--;
      for (const piece of pieces) piece.done(failure);
    };
    this.inFlight++;
    this.isJoining = end - offset === this.transferBytes;
    this.send(index, { offset, length: end - offset, data: pieces.length === 1 ? data : joined(pieces), done });
  }
}

function joined(pieces: Piece[]): Buffer {
  const whole = borrow(pieces.reduce((sum, { length }) => sum + length, 0));
  pieces.reduce((at, { data }) => at + data.copy(whole, at), 0);
  for (const { data } of pieces) giveBack(data);
  return whole;
}
