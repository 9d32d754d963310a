import type { Clock } from '../base/clock.js';
import { AshlarError } from '../base/errors.js';
import type { BlockDevice, Done } from '../nbd/device.js';
import type { Range } from '../store/api.js';
import { Call, errorFor, Piece } from './call.js';
import type { Operation } from './meter.js';
import type { Session } from './session.js';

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

  isPart(offset: number, length: number): boolean {
    const { session, chunkBytes } = this;
    return session.writes.isPart(Math.floor(offset / chunkBytes), offset % chunkBytes, length);
  }

  read(offset: number, length: number, done: Done<Buffer[]>): void {
    this.split('read', offset, length, undefined, done);
  }

  write(offset: number, data: Buffer, done: Done): void {
    this.split('write', offset, data.length, data, done as Done<unknown>);
  }

  zero(offset: number, length: number, done: Done): void {
    this.split('zero', offset, length, undefined, done as Done<unknown>);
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
    data: Buffer | undefined,
    done: Done<Buffer[]>,
  ): void {
    const { session, chunkBytes } = this;
    if (session.ended) return done(errorFor('fenced', session.facts.name));
    if (this.readOnly && operation !== 'read')
      return done(new AshlarError('invalid', `${session.facts.name} is published read-only to this node`));
    const unit = operation === 'zero' ? chunkBytes : session.transferBytes;
    const pieces = Math.floor((offset + length - 1) / unit) - Math.floor(offset / unit) + 1;
    const call = new Call(session.meter, this.clock, operation, length, pieces, done);
    for (let number = 0, at = 0; number < pieces; number++) {
      const position = offset + at;
      const index = Math.floor(position / chunkBytes);
      const bytes = Math.min(length - at, unit - (position % unit));
      const part = pieces === 1 ? data : data?.subarray(at, at + bytes);
      const piece = new Piece(call, number, position % chunkBytes, bytes, part);
      if (operation === 'read') session.host(index).read(piece);
      else session.writes.add(index, piece, length);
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
