import { assert } from '../../base/errors.js';
import type { Failure, Host, HostOptions, ReadOp, WriteOp } from '../host.js';
import type { Layout, ServerId } from '../layout/layout.js';
import type { Message } from '../wire.js';
import { HostReads } from './host-reads.js';
import type { HostState } from './host-state.js';
import { HostWrites } from './host-writes.js';

/** The host's side of prewrite and commit: `mirror`, and exclusive `quorum`, which commits at W replicas. */
export class MirrorHost implements Host {
  private readonly state: HostState;
  private readonly writes: HostWrites;
  private readonly reads: HostReads;

  constructor(options: HostOptions) {
    this.state = { ...options, committed: 0, time: 0 };
    this.writes = new HostWrites(this.state);
    this.reads = new HostReads(this.state, this.writes);
  }

  get idle(): boolean {
    return this.writes.idle && this.reads.idle;
  }

  write(op: WriteOp): void {
    this.writes.submit(op);
  }

  read(op: ReadOp): void {
    this.reads.submit(op);
  }

  receive(from: ServerId, message: Message): void {
    if (!('epoch' in message) || message.epoch !== this.state.layout.epoch) return;
    switch (message.type) {
      case 'ack':
      case 'gap':
      case 'intended':
      case 'declined':
        return this.writes.receive(from, message);
      case 'data':
      case 'mapped':
        return this.reads.answered(from, message);
      case 'confirmed':
        return this.reads.confirmed(from, message.request);
      case 'refused':
        if (message.reason === 'epoch') this.refresh();
        return this.reads.refused(from, message);
      default:
        return;
    }
  }

  adopt(layout: Layout): void {
    const { epoch } = this.state.layout;
    assert(
      layout.epoch > epoch && layout.writers.includes(this.state.generation),
      'a host moves to a later epoch of its own',
    );
    this.state.layout = layout;
    this.writes.changeEpoch(epoch);
    this.reads.changeEpoch();
  }

  drain(done: () => void): void {
    this.writes.drain(done);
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
