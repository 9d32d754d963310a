import { assert } from '../../base/errors.js';
import type { Layout, ServerId } from '../layout/layout.js';
import type { Failure, HostState, ReadOp, WriteOp } from './host-port.js';
import { HostReads } from './host-reads.js';
import { HostWrites } from './host-writes.js';
import type { ToHost } from './messages.js';

export type HostOptions = Omit<HostState, 'committed' | 'time'> & {
  /** The member to read from first. */
  nearest: (layout: Layout) => ServerId;
};

/**
 * The host's side of `mirror`, for one chunk. It numbers the writes of an epoch, so there must be only one for each
 * attachment generation.
 */
export class MirrorHost {
  private readonly state: HostState;
  private readonly writes: HostWrites;
  private readonly reads: HostReads;
  private readonly nearest: HostOptions['nearest'];

  constructor({ nearest, ...options }: HostOptions) {
    this.state = { ...options, committed: 0, time: 0 };
    this.nearest = nearest;
    this.writes = new HostWrites(this.state);
    this.reads = new HostReads(this.state, nearest(options.layout), (range) => this.writes.clouds(range));
  }

  /** An idle host needs no ticks. */
  get idle(): boolean {
    return this.writes.idle && this.reads.idle;
  }

  write(op: WriteOp): void {
    this.writes.submit(op);
  }

  read(op: ReadOp): void {
    this.reads.submit(op);
  }

  receive(from: ServerId, message: ToHost): void {
    if (message.epoch !== this.state.layout.epoch) return;
    switch (message.type) {
      case 'ack':
        return this.writes.acknowledged(from, message);
      case 'gap':
        return this.writes.fillGap(from, message);
      case 'data':
      case 'mapped':
        return this.reads.answered(from, message);
      case 'confirmed':
        return this.reads.confirmed(from, message.request);
      case 'refused':
        if (message.reason === 'epoch') this.refresh();
        return this.reads.refused(from, message);
    }
  }

  /** Takes a later layout of the same generation. */
  adopt(layout: Layout): void {
    const old = this.state.layout;
    assert(layout.epoch > old.epoch && layout.generation === old.generation, 'a host moves forward in its generation');
    this.state.layout = layout;
    this.writes.changeEpoch(old);
    this.reads.changeEpoch(this.nearest(layout));
  }

  tick(elapsedMs: number): void {
    this.state.time += elapsedMs;
    const writesStuck = this.writes.tick();
    if (this.reads.tick() || writesStuck) this.refresh();
  }

  failAll(failure: Failure): void {
    this.writes.failAll(failure);
    this.reads.failAll(failure);
  }

  private refresh(): void {
    this.state.effects.refresh(this.state.chunk, this.state.layout.epoch);
  }
}
