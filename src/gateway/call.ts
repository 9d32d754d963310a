import { type Clock, systemClock } from '../base/clock.js';
import { AshlarError } from '../base/errors.js';
import { keepSpecimen } from '../base/specimens.js';
import type { Done } from '../nbd/device.js';
import type { Failure, ReadOp, WriteOp } from '../protocol/host.js';
import type { Meter, Operation } from './meter.js';

export function errorFor(failure: Failure, volume: string): AshlarError {
  switch (failure) {
    case 'no-space':
      return new AshlarError('no-space', `a chunk server of ${volume} is full; delete or trim a volume, or add space`);
    case 'deadline':
      return new AshlarError('unavailable', `the replicas of ${volume} did not answer within its ioDeadline`);
    case 'damaged':
      return new AshlarError('data-loss', `a block of ${volume} is damaged on every replica; overwrite or restore it`);
    case 'fenced':
      return new AshlarError('unavailable', `${volume} is no longer attached to this gateway`);
  }
}

/** A client's request, until its last piece has ended. */
export class Call {
  /** What the pieces of a read have brought. */
  private readonly parts: Buffer[] | undefined;
  private readonly began: number;
  private failed: Failure | undefined;

  constructor(
    private readonly meter: Meter,
    private readonly clock: Clock,
    private readonly operation: Operation,
    private readonly length: number,
    private left: number,
    private readonly done: Done<Buffer[]>,
  ) {
    this.parts = operation === 'read' ? new Array<Buffer>(left) : undefined;
    this.began = clock.now();
    meter.pending++;
  }

  finish(piece: number, failure: Failure | undefined, part: Buffer): void {
    const { meter, parts } = this;
    if (parts) parts[piece] = part;
    this.failed ??= failure;
    if (--this.left > 0) return;
    meter.pending--;
    if (this.failed) {
      meter.errors[this.failed]++;
      return this.done(errorFor(this.failed, meter.facts.name));
    }
    meter.record(this.operation, this.length, this.clock.now() - this.began);
    this.done(undefined, parts);
  }
}

/** The part of a call that lies within one chunk and, unless it zeroes, one transfer. */
export class Piece implements ReadOp, WriteOp {
  constructor(
    private readonly call: Call,
    private readonly number: number,
    readonly offset: number,
    readonly length: number,
    readonly data: Buffer | undefined,
  ) {}

  /** As a `ReadOp`. */
  get kind(): 'read' {
    return 'read';
  }

  done(failure?: Failure, result?: unknown): void {
    this.call.finish(this.number, failure, result as Buffer);
  }
}

const specimen = new Call({ pending: 0 } as Meter, systemClock, 'read', 0, 1, () => {});
keepSpecimen(new Piece(specimen, 0, 0, 0, undefined));
