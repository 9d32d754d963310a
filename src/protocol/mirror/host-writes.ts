import { MiB } from '../../base/geometry.js';
import { mark } from '../../base/marks.js';
import type { Range } from '../../store/api.js';
import { commits, writeSet, type Layout, type ServerId } from '../layout/layout.js';
import { isOverdue, overlaps, type Failure, type HostState, type WriteOp } from './host-port.js';
import type { Ack, Mirror, Request } from './messages.js';

const WINDOW_WRITES = 256;
const WINDOW_BYTES = 16 * MiB;
/** How long a replica may make no progress before it is asked what it has. */
const PROBE_MS = 100;

interface Write {
  readonly op: WriteOp;
  readonly since: number;
  sequence: number;
  /** The replicas that hold it as void. Once there is one, the write can only be aborted. */
  voidAt: Set<ServerId> | undefined;
  /** Its client has been told that it failed, but it may yet take effect. */
  overdue: boolean;
}

interface Peer {
  readonly server: ServerId;
  held: number;
  /** When it last made progress or was probed. */
  activeAt: number;
  /** A gap found by this probe or an earlier one has been filled already. */
  filledUpTo: number;
}

/**
 * The writes of one chunk. They are numbered, and every replica takes them in that order, so each holds a prefix.
 * A write is sent under one number only, until its fate is known: all hold it, all have voided it, or a verdict says.
 */
export class HostWrites {
  private waiting: Write[] = [];
  /** Sent and not settled, numbered from `committed + 1`. */
  private sent: Write[] = [];
  private sentBytes = 0;
  /** Committed by a verdict, but on fewer than `minReplicas` servers. */
  private exposed: Write[] = [];
  private peers: Peer[];
  private announced = 0;
  private probes = 0;

  constructor(private readonly state: HostState) {
    this.peers = this.freshPeers();
  }

  get idle(): boolean {
    return (
      this.waiting.length + this.sent.length + this.exposed.length === 0 && this.announced === this.state.committed
    );
  }

  submit(op: WriteOp): void {
    this.waiting.push({ op, since: this.state.time, sequence: 0, voidAt: undefined, overdue: false });
    this.issue();
  }

  /** Whether a write that was reported as failed could still change the range. */
  clouds(range: Range): boolean {
    return this.state.deadlineMs > 0 && this.sent.some((write) => write.overdue && overlaps(write.op, range));
  }

  acknowledged(server: ServerId, ack: Ack): void {
    const peer = this.peers.find((candidate) => candidate.server === server);
    if (!peer) return;
    for (const sequence of ack.voids) {
      const write = this.sent[sequence - this.state.committed - 1];
      if (!write) continue;
      const isNews = !write.voidAt;
      (write.voidAt ??= new Set()).add(server);
      if (isNews) for (const other of this.peers) this.abort(other, write);
    }
    if (ack.held > peer.held) {
      peer.held = ack.held;
      peer.activeAt = this.state.time;
    }
    this.settle();
  }

  fillGap(server: ServerId, gap: Mirror<'gap'>): void {
    const peer = this.peers.find((candidate) => candidate.server === server);
    if (!peer || gap.request <= peer.filledUpTo) return;
    mark('mirror.resend');
    peer.filledUpTo = this.probes;
    for (const write of this.sent) if (write.sequence > gap.received) this.prewrite(write, [peer]);
  }

  /** The layout in the state has replaced `old`. */
  changeEpoch(old: Layout): void {
    const { state } = this;
    const again: Write[] = [];
    for (const write of this.sent) {
      if (write.overdue) continue;
      if (commits(state.layout.verdict, old.epoch, write.sequence)) {
        mark('mirror.verdict-commits');
        this.exposed.push(write);
      } else {
        mark('mirror.verdict-aborts');
        state.effects.aborted('epoch');
        write.voidAt = undefined;
        again.push(write);
      }
    }
    this.waiting = [...again, ...this.waiting];
    this.sent = [];
    this.sentBytes = this.announced = state.committed = 0;
    this.peers = this.freshPeers();
    this.issue();
    if (this.writable) for (const write of this.exposed.splice(0)) write.op.done();
  }

  /** Returns whether the writes are held up, so that a newer layout might help. */
  tick(): boolean {
    const { state } = this;
    if (state.deadlineMs > 0) this.expire();
    if (this.announced < state.committed) {
      this.announced = state.committed;
      for (const { server } of this.peers) state.effects.send(server, { type: 'commit', ...this.request() });
    }
    const [oldest] = this.sent;
    if (!oldest) return this.waiting.length + this.exposed.length > 0;
    let probed = false;
    for (const peer of this.peers) {
      const owes = peer.held < oldest.sequence || (oldest.voidAt && !oldest.voidAt.has(peer.server));
      if (!owes || state.time - peer.activeAt < PROBE_MS) continue;
      probed = true;
      peer.activeAt = state.time;
      for (const write of this.sent) this.abort(peer, write);
      const sent = state.committed + this.sent.length;
      state.effects.send(peer.server, { type: 'probe', ...this.request(), request: ++this.probes, sent });
    }
    return probed;
  }

  failAll(failure: Failure): void {
    const writes = [...this.exposed.splice(0), ...this.sent.splice(0), ...this.waiting.splice(0)];
    for (const write of writes) if (!write.overdue) write.op.done(failure);
  }

  private get writable(): boolean {
    return this.state.layout.members.length >= this.state.minReplicas;
  }

  private issue(): void {
    while (this.writable && this.sent.length < WINDOW_WRITES && this.sentBytes < WINDOW_BYTES) {
      const write = this.sent[0]?.overdue ? undefined : this.waiting.shift();
      if (!write) return;
      if (this.sent.length === 0) for (const peer of this.peers) peer.activeAt = this.state.time;
      write.sequence = this.state.committed + this.sent.push(write);
      this.sentBytes += write.op.data?.length ?? 0;
      this.announced = this.state.committed;
      this.prewrite(write, this.peers);
    }
  }

  private prewrite({ op, sequence }: Write, to: Peer[]): void {
    const { chunk, layout, committed, effects } = this.state;
    const { epoch, generation } = layout;
    const { offset, length, data } = op;
    const message = { type: 'prewrite', chunk, epoch, generation, committed, sequence, offset, length, data } as const;
    for (const { server } of to) effects.send(server, message);
  }

  private abort({ server }: Peer, { voidAt, sequence }: Write): void {
    if (voidAt && !voidAt.has(server)) this.state.effects.send(server, { type: 'abort', ...this.request(), sequence });
  }

  private settle(): void {
    for (let write = this.sent[0]; write; write = this.sent[0]) {
      const { sequence, voidAt } = write;
      if (this.peers.some((peer) => peer.held < sequence) || (voidAt && voidAt.size < this.peers.length)) break;
      this.sent.shift();
      this.sentBytes -= write.op.data?.length ?? 0;
      this.state.committed = sequence;
      if (write.overdue) continue;
      if (voidAt) {
        mark('mirror.aborted-for-space');
        this.state.effects.aborted('no-space');
      }
      write.op.done(voidAt && 'no-space');
    }
    this.issue();
  }

  private expire(): void {
    const late = [...this.exposed, ...this.sent, ...this.waiting].filter(
      (write) => !write.overdue && isOverdue(this.state, write.since),
    );
    if (late.length === 0) return;
    for (const write of late) write.overdue = true;
    this.exposed = this.exposed.filter((write) => !write.overdue);
    this.waiting = this.waiting.filter((write) => !write.overdue);
    for (const write of late) {
      mark('mirror.write-deadline');
      this.state.effects.aborted('deadline');
      write.op.done('deadline');
    }
  }

  private request(): Request {
    const { chunk, layout, committed } = this.state;
    return { chunk, epoch: layout.epoch, generation: layout.generation, committed };
  }

  private freshPeers(): Peer[] {
    const { layout, time } = this.state;
    return writeSet(layout).map((server) => ({ server, held: 0, activeAt: time, filledUpTo: 0 }));
  }
}
