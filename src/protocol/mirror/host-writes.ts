import { sharesBlock } from '../../base/geometry.js';
import { mark } from '../../base/marks.js';
import type { Range } from '../../store/api.js';
import type { Failure, WriteOp } from '../host.js';
import { commits, type ServerId } from '../layout/layout.js';
import { isOverdue, type HostState } from './host-state.js';
import { HostStream, type Write } from './host-stream.js';
import type { Mirror } from './messages.js';

/** How long new writes are held back for a seal that does not come. */
const DRAIN_MS = 200;
/** In microseconds: the lead that a write takes over the clock after its first conflict. It doubles with each. */
const FIRST_LEAD = 1000;
const MAX_LEAD = 4_000_000;

/**
 * The writes of one chunk, from submission to their fate. A write is sent again under a new number only when its fate
 * under the old one is known: every replica has voided it, or a verdict says so.
 */
export class HostWrites {
  private waiting: Write[] = [];
  /** Committed by a verdict, but on fewer than `minReplicas` servers. */
  private exposed: Write[] = [];
  private stream: HostStream;
  private draining: { until: number; done: (() => void)[] } | undefined;
  /** Added to this host's clock so that its timestamps keep up with the other hosts'. */
  private skew = 0;

  constructor(private readonly state: HostState) {
    this.stream = new HostStream(state, this.settled);
  }

  get idle(): boolean {
    return this.waiting.length + this.exposed.length === 0 && !this.draining && this.stream.idle;
  }

  submit(op: WriteOp): void {
    this.waiting.push(attempt(op, this.state.time, 0));
    this.issue();
  }

  /** Whether a write that was reported as failed could still change the range. */
  clouds(range: Range): boolean {
    return this.state.deadlineMs > 0 && this.stream.uncommitted().some((it) => it.overdue && sharesBlock(it.op, range));
  }

  isCurrent(server: ServerId): boolean {
    return this.stream.isCurrent(server);
  }

  receive(from: ServerId, message: Mirror<'ack' | 'gap' | 'intended' | 'declined'>): void {
    if (message.type === 'ack') this.stream.acknowledged(from, message);
    else if (message.type === 'gap') this.stream.fillGap(from, message);
    else if (message.type === 'intended') this.stream.intended(from, message.sequence);
    else {
      if (message.beat > 0) this.skew += Math.max(0, message.beat + 1 - this.clock());
      this.stream.declined(from, message);
    }
    this.issue();
  }

  drain(done: () => void): void {
    (this.draining ??= { until: this.state.time + DRAIN_MS, done: [] }).done.push(done);
    this.issue();
  }

  /** The layout in the state has replaced that of `epoch`. */
  changeEpoch(epoch: number): void {
    const { state } = this;
    const again: Write[] = [];
    for (const write of this.stream.close()) {
      if (write.overdue) continue;
      if (commits(state.layout.verdicts, state.generation, epoch, write.sequence)) {
        mark('mirror.verdict-commits');
        this.exposed.push(write);
      } else {
        mark('mirror.verdict-aborts');
        state.effects.aborted('epoch');
        again.push(attempt(write.op, write.since, write.conflicts));
      }
    }
    this.waiting = [...again, ...this.waiting];
    state.committed = 0;
    this.stream = new HostStream(state, this.settled);
    this.endDrain();
    this.issue();
    if (this.writable) for (const write of this.exposed.splice(0)) write.op.done();
  }

  /** Returns whether the writes are held up, so that a newer layout might help. */
  tick(): boolean {
    if (this.state.deadlineMs > 0) this.expire();
    if (this.draining && this.state.time >= this.draining.until) this.endDrain();
    const probed = this.stream.tick();
    this.issue();
    return probed || (!this.writable && this.waiting.length + this.exposed.length > 0);
  }

  failAll(failure: Failure): void {
    const writes = [...this.exposed.splice(0), ...this.stream.close(), ...this.waiting.splice(0)];
    this.endDrain();
    for (const write of writes) if (!write.overdue) write.op.done(failure);
  }

  private get writable(): boolean {
    return this.state.layout.members.length >= this.state.layout.minReplicas;
  }

  private issue(): void {
    const { stream, draining } = this;
    if (draining) return stream.drained ? draining.done.splice(0).forEach((done) => done()) : undefined;
    while (this.waiting.length > 0 && this.writable && !stream.oldest?.overdue && stream.makeRoom()) {
      const write = this.waiting.shift()!;
      if (this.state.rules.shared) write.timestamp = this.timestamp(write.conflicts);
      stream.send(write);
    }
  }

  private endDrain(): void {
    const waiting = this.draining?.done ?? [];
    this.draining = undefined;
    for (const done of waiting) done();
  }

  private clock(): number {
    return Math.floor(this.state.effects.now() * 1000) + this.skew;
  }

  /** The more often a write has lost, the further ahead it aims, so that none loses for ever. */
  private timestamp(conflicts: number): number {
    const lead = conflicts > 0 ? Math.min(FIRST_LEAD * 2 ** (conflicts - 1), MAX_LEAD) : 0;
    return Math.max(1, this.clock() + Math.floor(lead * (1 + this.state.effects.random())));
  }

  private readonly settled = ({ op, since, conflicts, abort, overdue }: Write): void => {
    if (overdue) return;
    if (!abort) return op.done();
    this.state.effects.aborted(abort.cause);
    if (abort.cause === 'conflict') {
      mark('mirror.aborted-for-conflict');
      this.waiting.unshift(attempt(op, since, conflicts + 1));
    } else {
      mark('mirror.aborted-for-space');
      op.done('no-space');
    }
  };

  private expire(): void {
    const late = [...this.exposed, ...this.stream.uncommitted(), ...this.waiting].filter(
      (write) => !write.overdue && isOverdue(this.state, write.since),
    );
    if (late.length === 0) return;
    for (const write of late) this.stream.giveUp(write);
    this.exposed = this.exposed.filter((write) => !write.overdue);
    this.waiting = this.waiting.filter((write) => !write.overdue);
    for (const write of late) {
      mark('mirror.write-deadline');
      this.state.effects.aborted('deadline');
      write.op.done('deadline');
    }
  }
}

const attempt = (op: WriteOp, since: number, conflicts: number): Write => ({
  op,
  since,
  conflicts,
  sequence: 0,
  timestamp: 0,
  byRing: false,
  unwarned: undefined,
  declinedBy: undefined,
  abort: undefined,
  overdue: false,
});
