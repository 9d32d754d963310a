import type { Clock } from '../base/clock.js';
import { AshlarError } from '../base/errors.js';
import type { BlockDevice, Done } from '../nbd/device.js';
import type { Failure } from '../protocol/host.js';
import type { Range } from '../store/api.js';
import type { Operation } from './meter.js';
import type { Session } from './session.js';

function errorFor(failure: Failure, volume: string): AshlarError {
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

/** A client's view of a session. It cuts each request into pieces that lie within one chunk and one transfer. */
export class Handle implements BlockDevice {
  readonly tenure: string;
  readonly readOnly: boolean;
  private readonly chunkBytes: number;

  constructor(
    private readonly session: Session,
    private readonly clock: Clock,
    readonly close: () => void,
  ) {
    this.tenure = session.facts.tenure;
    this.readOnly = session.facts.readOnly;
    this.chunkBytes = session.facts.chunkBytes;
  }

  /** It follows the volume as other clients open it, since a kernel's device cannot take a new connection. */
  get size(): number {
    return this.session.openedBytes;
  }

  get contested(): boolean {
    return this.session.contested;
  }

  get saturated(): boolean {
    return this.session.writes.saturated;
  }

  read(offset: number, length: number, done: Done<Buffer[]>): void {
    const parts: Buffer[] = [];
    let pieces = 0;
    this.split(
      'read',
      offset,
      length,
      (error) => done(error, error ? undefined : parts),
      (index, within, bytes, _, finish) => {
        const piece = pieces++;
        this.session.host(index).read({
          kind: 'read',
          offset: within,
          length: bytes,
          done: (failure, result) => {
            parts[piece] = result as Buffer;
            finish(failure);
          },
        });
      },
    );
  }

  write(offset: number, data: Buffer, done: Done): void {
    this.split('write', offset, data.length, done, (index, within, bytes, at, finish) => {
      const piece = bytes === data.length ? data : data.subarray(at, at + bytes);
      this.session.writes.add(index, { offset: within, length: bytes, data: piece, done: finish }, data.length);
    });
  }

  zero(offset: number, length: number, done: Done): void {
    this.split('zero', offset, length, done, (index, within, bytes, _, finish) => {
      this.session.writes.add(index, { offset: within, length: bytes, data: undefined, done: finish }, length);
    });
  }

  /** Of the first chunk that the range touches. */
  extents(offset: number, length: number, done: Done<{ length: number; allocated: boolean }[]>): void {
    const { session, chunkBytes } = this;
    if (session.ended) return done(errorFor('fenced', session.facts.name));
    const start = offset % chunkBytes;
    const end = Math.min(chunkBytes, start + length);
    session.host(Math.floor(offset / chunkBytes)).read({
      kind: 'map',
      offset: start,
      length: end - start,
      done: (failure, ranges) =>
        failure
          ? done(errorFor(failure, session.facts.name))
          : done(undefined, extentsOf(ranges as Range[], start, end)),
    });
  }

  private split(
    operation: Operation,
    offset: number,
    length: number,
    done: Done,
    start: (index: number, within: number, bytes: number, at: number, finish: (failure?: Failure) => void) => void,
  ): void {
    const { session, chunkBytes, clock } = this;
    if (session.ended) return done(errorFor('fenced', session.facts.name));
    if (this.readOnly && operation !== 'read')
      return done(new AshlarError('invalid', `${session.facts.name} is published read-only to this node`));
    const unit = operation === 'zero' ? chunkBytes : session.transferBytes;
    const { meter } = session;
    const began = clock.now();
    let left = Math.floor((offset + length - 1) / unit) - Math.floor(offset / unit) + 1;
    let failed: Failure | undefined;
    const finish = (failure?: Failure): void => {
      failed ??= failure;
      if (--left > 0) return;
      meter.pending--;
      if (failed) meter.errors[failed]++;
      else meter[operation].record(length, clock.now() - began);
      done(failed && errorFor(failed, session.facts.name));
    };
    meter.pending++;
    for (let at = 0; at < length;) {
      const position = offset + at;
      const bytes = Math.min(length - at, unit - (position % unit));
      start(Math.floor(position / chunkBytes), position % chunkBytes, bytes, at, finish);
      at += bytes;
    }
  }
}

function extentsOf(allocated: Range[], start: number, end: number): { length: number; allocated: boolean }[] {
  const extents: { length: number; allocated: boolean }[] = [];
  let at = start;
  const reach = (position: number, allocated: boolean): void => {
    const length = Math.min(position, end) - at;
    if (length <= 0) return;
    extents.push({ length, allocated });
    at += length;
  };
  for (const { offset, length } of allocated) {
    reach(offset, false);
    reach(offset + length, true);
  }
  reach(end, false);
  return extents;
}
