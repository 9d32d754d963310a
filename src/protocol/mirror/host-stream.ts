import { KiB, MiB } from '../../base/geometry.js';
import { mark } from '../../base/marks.js';
import type { WriteOp } from '../host.js';
import { writeSet, type ServerId } from '../layout/layout.js';
import { requestOf, type HostState } from './host-state.js';
import type { Ack, Mirror } from './messages.js';

/** What may be sent and not yet committed. */
const WINDOW_WRITES = 256;
const WINDOW_BYTES = 16 * MiB;
/** What may be kept for replicas that lag behind a quorum: for one chunk, and in the whole gateway. */
const LAG_WRITES = 8192;
const LAG_BYTES = 64 * MiB;
const LAG_MS = 3000;
/** How long a replica may make no progress before it is asked what it has, or counts as stalled. */
const PROBE_MS = 100;
/** A write that is still staged at a checkpoint is copied, which from this size on costs more than a message. */
const BULKY_BYTES = 64 * KiB;
/** `auto` sends a write round the ring from this size on. */
const RING_BYTES = 128 * KiB;
/** How long a replica has to pass a write on, and how long the ring is avoided after one has not. */
const FORWARD_MS = 1000;
const RING_REST_MS = 2000;
/** How long a replica stays silent before `quorum` goes round it. One lost packet must not cost a fan-out. */
const GONE_MS = 400;

export interface Write {
  readonly op: WriteOp;
  readonly since: number;
  sequence: number;
  timestamp: number;
  /** The attempts that another host's write has beaten. */
  conflicts: number;
  byRing: boolean;
  /** The replicas that have yet to answer its notice. The prewrite waits for them. */
  unwarned: Set<ServerId> | undefined;
  declinedBy: Set<ServerId> | undefined;
  /** Once the host has chosen to abort it: why, and the replicas that durably hold it as void. */
  abort: { cause: 'no-space' | 'conflict' | 'deadline'; confirmed: Set<ServerId> } | undefined;
  /** Its client has been told that it failed, but it may yet take effect. */
  overdue: boolean;
}

interface Peer {
  readonly server: ServerId;
  readonly member: boolean;
  held: number;
  /** When it last made progress, or began to owe some. */
  progressAt: number;
  probedAt: number;
  /** A gap found by this probe or an earlier one has been filled already. */
  filledUpTo: number;
  /** Since when it has lacked a write that its predecessor in the ring holds. */
  passedOverAt: number | undefined;
  silentAt: number | undefined;
  /** It lagged too far, and gets no more writes in this epoch. */
  dropped: boolean;
}

/**
 * One epoch's writes of one host. They are numbered, and every replica takes them in that order, so each holds a
 * prefix. A write is settled when the protocol's quorum holds it, or when every replica holds it as void.
 */
export class HostStream {
  /** The writes after `released`. The first are committed, and kept only for replicas that lag. */
  private readonly sent: Write[] = [];
  private released = 0;
  private uncommittedBytes = 0;
  private readonly peers: Peer[];
  private readonly head: Peer;
  /** What every peer holds. It spares most reads a look at the peers. */
  private heldByAll = 0;
  private announced = 0;
  private probes = 0;
  private ringFrom = 0;
  private introduced = false;

  constructor(
    private readonly state: HostState,
    private readonly settled: (write: Write) => void,
  ) {
    const { layout, time, effects, chunk } = state;
    this.peers = writeSet(layout).map((server) => ({
      server,
      member: layout.members.includes(server),
      held: 0,
      progressAt: time,
      probedAt: time,
      filledUpTo: 0,
      passedOverAt: undefined,
      silentAt: undefined,
      dropped: false,
    }));
    this.head = this.peers.find(({ server }) => effects.isLocal(server)) ?? this.peers[chunk % this.peers.length]!;
  }

  get idle(): boolean {
    return (
      this.sent.length === 0 && this.announced === this.state.committed && !this.peers.some((peer) => peer.dropped)
    );
  }

  /** Whether every write is committed, and held by every replica that is not stalled. */
  get drained(): boolean {
    const { committed } = this.state;
    return this.last === committed && this.peers.every((peer) => peer.held >= committed || this.isStalled(peer));
  }

  get oldest(): Write | undefined {
    return this.at(this.state.committed + 1);
  }

  uncommitted(): Write[] {
    return this.sent.slice(this.state.committed - this.released);
  }

  /** Whether the server is known to hold every committed write. */
  isCurrent(server: ServerId): boolean {
    const { committed } = this.state;
    return this.heldByAll >= committed || this.peers.some((peer) => peer.server === server && peer.held >= committed);
  }

  /** A replica that lags slows the writes down for as long as it makes progress, and is then left behind. */
  makeRoom(): boolean {
    const { state } = this;
    if (this.last - state.committed >= WINDOW_WRITES || this.uncommittedBytes >= WINDOW_BYTES) return false;
    const crowded = (): boolean =>
      state.committed > this.released &&
      (state.traffic.lagBytes >= LAG_BYTES || state.committed - this.released >= LAG_WRITES);
    if (!crowded()) return true;
    for (const peer of this.peers) if (peer.held < state.committed && this.isStalled(peer)) this.drop(peer);
    return !crowded();
  }

  send(write: Write): void {
    const { state } = this;
    for (const peer of this.peers) if (peer.held >= this.last) peer.progressAt = peer.probedAt = state.time;
    write.byRing = this.takesRing(write.op);
    write.sequence = this.released + this.sent.push(write);
    this.uncommittedBytes += write.op.data?.length ?? 0;
    if (!state.rules.shared) return this.disseminate(write);
    write.unwarned = new Set(this.peers.map(({ server }) => server));
    for (const peer of this.peers) this.remind(peer, write);
  }

  intended(server: ServerId, sequence: number): void {
    const write = this.at(sequence);
    if (!write?.unwarned?.delete(server) || write.unwarned.size > 0) return;
    write.unwarned = undefined;
    if (!write.abort) this.disseminate(write);
  }

  /** Its client is told that it failed. If some replica does not know of it yet, it must never take effect. */
  giveUp(write: Write): void {
    write.overdue = true;
    if (write.unwarned) write.abort ??= { cause: 'deadline', confirmed: new Set() };
  }

  acknowledged(server: ServerId, ack: Ack): void {
    const peer = this.peer(server);
    if (!peer) return;
    for (const sequence of ack.voids) this.at(sequence)?.abort?.confirmed.add(server);
    if (ack.held > peer.held) {
      peer.held = ack.held;
      this.heldByAll = this.peers.reduce((least, { held }) => Math.min(least, held), ack.held);
      peer.progressAt = this.state.time;
      peer.passedOverAt = undefined;
    }
    this.settle();
  }

  /** The replica will not take the write, so it takes none after it either until it is aborted. */
  declined(server: ServerId, { sequence, beat }: Mirror<'declined'>): void {
    const { rules, committed } = this.state;
    const [peer, write] = [this.peer(server), this.at(sequence)];
    if (!peer || !write || write.abort || peer.held >= sequence) return;
    if (sequence <= committed) return this.drop(peer);
    const declinedBy = (write.declinedBy ??= new Set()).add(server);
    const willing = this.peers.filter((other) => other.member && !other.dropped && !declinedBy.has(other.server));
    if (rules.protocol === 'quorum' && willing.length >= this.state.layout.minReplicas) return;
    write.abort = { cause: beat > 0 ? 'conflict' : 'no-space', confirmed: new Set() };
    for (const other of this.peers) this.remind(other, write);
  }

  fillGap(server: ServerId, gap: Mirror<'gap'>): void {
    const { state } = this;
    const [peer, first] = [this.peer(server), this.at(gap.received + 1)];
    if (!peer || !first || first.unwarned || peer.dropped || gap.request <= peer.filledUpTo) return;
    if (first.byRing && state.time >= this.ringFrom) {
      if (this.isOnItsWay(first, peer)) return;
      mark('mirror.ring-bypassed');
      this.ringFrom = state.time + RING_REST_MS;
    }
    mark('mirror.resend');
    state.effects.count('retries');
    peer.filledUpTo = this.probes;
    for (const write of this.sent)
      if (write.sequence > gap.received && !write.abort && !write.unwarned) this.prewrite(write, [peer], 0);
  }

  /** Returns whether a replica is holding things up. */
  tick(): boolean {
    const { state } = this;
    if (this.announced < state.committed) this.announce();
    let probed = false;
    for (const peer of this.peers) {
      if (peer.held < state.committed && state.time - peer.progressAt > LAG_MS) this.drop(peer);
      const owes = peer.held < this.last || this.oldest?.abort?.confirmed.has(peer.server) === false;
      if (!owes || state.time - Math.max(peer.progressAt, peer.probedAt) < PROBE_MS) continue;
      probed = true;
      peer.probedAt = state.time;
      // To a dropped replica, a probe shows that it is behind for good, and it then asks for a new epoch.
      for (const write of this.uncommitted()) this.remind(peer, write);
      state.effects.send(peer.server, { type: 'probe', ...requestOf(state), request: ++this.probes, sent: this.last });
    }
    return probed;
  }

  /** Ends the stream, and returns the writes whose fate it does not know. */
  close(): Write[] {
    this.release(this.state.committed);
    return this.sent.splice(0);
  }

  private get last(): number {
    return this.released + this.sent.length;
  }

  private at(sequence: number): Write | undefined {
    return sequence > this.released ? this.sent[sequence - this.released - 1] : undefined;
  }

  private peer(server: ServerId): Peer | undefined {
    return this.peers.find((peer) => peer.server === server);
  }

  private isStalled(peer: Peer): boolean {
    return peer.dropped || this.state.time - peer.progressAt > PROBE_MS;
  }

  /** The ring costs a hop for each replica, which only a write's time on the wire repays, and one replica stalls it. */
  private takesRing({ data }: WriteOp): boolean {
    const { dissemination, rules, time } = this.state;
    if (dissemination === 'fanout' || !data || this.peers.length < 2 || time < this.ringFrom) return false;
    if (dissemination === 'auto' && (data.length < RING_BYTES || rules.protocol === 'quorum')) return false;
    return !this.peers.some((peer) => this.isGone(peer));
  }

  /** Whether to do without it. `mirror` waits for every replica, so going round a silent one would gain nothing. */
  private isGone(peer: Peer): boolean {
    const { rules, time, effects } = this.state;
    if (rules.protocol === 'mirror') return false;
    peer.silentAt = effects.isSilent(peer.server) ? (peer.silentAt ?? time) : undefined;
    return peer.dropped || time - (peer.silentAt ?? time) >= GONE_MS;
  }

  private isOnItsWay(write: Write, peer: Peer): boolean {
    const { time } = this.state;
    const before = this.peers.at(this.peers.indexOf(peer) - 1)!;
    if (peer === this.head || this.isGone(before)) return false;
    return before.held < write.sequence || time - (peer.passedOverAt ??= time) < FORWARD_MS;
  }

  private disseminate(write: Write): void {
    if (write.byRing && !this.introduced) this.announce();
    this.introduced ||= write.byRing;
    this.announced = this.state.committed;
    if (write.byRing) this.prewrite(write, [this.head], this.peers.length - 1);
    else this.prewrite(write, this.peers, 0);
  }

  private prewrite({ op, sequence, timestamp }: Write, to: Peer[], hops: number): void {
    const { chunk, layout, generation, committed, effects } = this.state;
    const { offset, length, data } = op;
    const message: Mirror<'prewrite'> = {
      type: 'prewrite',
      chunk,
      epoch: layout.epoch,
      generation,
      committed,
      sequence,
      timestamp,
      hops,
      forwarded: false,
      offset,
      length,
      data,
    };
    for (const peer of to) if (!peer.dropped) effects.send(peer.server, message);
  }

  /** Sends the abort or the notice of a write, if the replica has not answered it. */
  private remind({ server }: Peer, { abort, unwarned, sequence, timestamp, op: { offset, length } }: Write): void {
    const { effects } = this.state;
    if (abort?.confirmed.has(server) === false) {
      effects.send(server, { type: 'abort', ...requestOf(this.state), sequence });
    } else if (!abort && unwarned?.has(server)) {
      effects.send(server, { type: 'intend', ...requestOf(this.state), sequence, timestamp, offset, length });
    }
  }

  /** Also tells a replica where to send its acknowledgements of what comes round the ring. */
  private announce(): void {
    const { state } = this;
    this.announced = state.committed;
    const commit = { type: 'commit', ...requestOf(state) } as const;
    for (const { server } of this.peers) state.effects.send(server, commit);
  }

  private isSettled({ sequence, abort }: Write): boolean {
    const { peers } = this;
    const { protocol } = this.state.rules;
    if (abort) return abort.confirmed.size === peers.length;
    if (protocol === 'mirror') return peers.every((peer) => peer.held >= sequence);
    let holding = 0;
    for (const peer of peers) if (peer.member && peer.held >= sequence) holding++;
    return holding >= this.state.layout.minReplicas;
  }

  private settle(): void {
    const { state } = this;
    const settled: Write[] = [];
    for (let write = this.oldest; write && this.isSettled(write); write = this.oldest) {
      const bytes = write.op.data?.length ?? 0;
      this.uncommittedBytes -= bytes;
      state.traffic.lagBytes += bytes;
      state.committed++;
      settled.push(write);
    }
    this.releaseHeld();
    if (this.isAwaited(settled)) this.announce();
    for (const write of settled) this.settled(write);
  }

  /** Whether their commit should not wait for the next request or tick. Other hosts' reads wait for any. */
  private isAwaited(settled: Write[]): boolean {
    if (this.state.rules.shared) return settled.length > 0;
    return this.last === this.state.committed && settled.some(({ op }) => op.data && op.length >= BULKY_BYTES);
  }

  private drop(peer: Peer): void {
    if (peer.dropped) return;
    mark('quorum.laggard-dropped');
    peer.dropped = true;
    this.releaseHeld();
  }

  private releaseHeld(): void {
    let through = this.state.committed;
    for (const peer of this.peers) if (!peer.dropped && peer.held < through) through = peer.held;
    this.release(through);
  }

  private release(through: number): void {
    for (; this.released < through; this.released++) {
      const { op, abort } = this.sent.shift()!;
      this.state.traffic.lagBytes -= op.data?.length ?? 0;
      // One that was aborted may be tried again.
      if (op.data && !abort) this.state.effects.giveBack(op.data);
    }
  }
}
