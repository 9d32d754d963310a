import { BLOCK, MAX_TRANSFER, SECTOR, type ChunkId } from '../../base/geometry.js';
import type { Range, Run } from '../../store/api.js';
import type { ServerId } from '../layout/layout.js';
import { Conflicts } from './conflicts.js';
import { kept, type Ack, type Mirror, type Prewrite, type ToHost, type ToReplica } from './messages.js';
import type { Note } from './note.js';
import { WriteQueue, type Lane, type QueueEffects, type Stored } from './write-queue.js';

/** How far ahead of its turn a write is kept. A host never has more uncommitted. */
const EARLY_WRITES = 256;
const MAX_WAITING_READS = 4096;
/** In microseconds: how far the durable bound on timestamps runs ahead, so that it is seldom written. */
const CEILING_LEAD = 1_000_000;
const NO_RANGE = { offset: 0, length: 0 };

/** `From` stands for the sender of a request. Changes to the store become durable in the order they are made. */
export interface ReplicaEffects<From> extends QueueEffects {
  setNote(note: Note): void;
  /** Deletes the content and the note. */
  wipe(): void;
  /** Makes another chunk with this one's committed content, unless the server has or has dropped that chunk. */
  fork(chunk: ChunkId, note: Note): void;
  /** Replaces the content with another chunk's, and the note. */
  copyFrom(chunk: ChunkId, note: Note): void;
  install(run: Run): void;
  hasRoom(range: Range): boolean;
  /** Whether too much is staged already. A write is then ignored, and its host finds the gap. */
  isCrowded(): boolean;
  reply(to: From, message: ToHost): void;
  /** Replies once every change so far is durable, unless a later acknowledgement takes its place. */
  replyWhenDurable(to: From, ack: Ack): void;
  /** Answers from the committed content. */
  answer(to: From, request: Mirror<'read' | 'map' | 'pull'>): void;
  forward(to: ServerId, write: Prewrite): void;
}

/** The replica that serves the epoch. */
export interface Server<From> {
  readonly chunk: ChunkId;
  readonly effects: ReplicaEffects<From>;
  readonly note: Note | undefined;
  amend(changes: Partial<Note>): void;
  /** A host says that it acknowledged a write that it does not have. */
  lose(): void;
  /** It is a joiner, and has no room. */
  giveUp(): void;
}

type Step = Mirror<'prewrite' | 'abort'>;

/** A replica's side of prewrite and commit, within one epoch. */
export class Serving<From> {
  readonly queue: WriteQueue;
  private readonly conflicts: Conflicts | undefined;
  /** By slot: where each host was last heard from, and its writes that came ahead of their turn. */
  private readonly hosts: { link?: From; early?: Map<number, Step> }[];
  private waitingReads = 0;
  /** A restart has cost it the hosts' notices, so it answers no read until the next epoch. */
  readonly unwarned: boolean;

  constructor(
    private readonly server: Server<From>,
    private readonly of: Note,
    stored?: Stored,
  ) {
    const { shared } = of.rules;
    // A store remembers only the last write of all, so with several writers the note keeps the others' counts.
    const emptying = (): void => server.amend({ held: this.queue.lanes.map(({ held }) => held) });
    this.queue = new WriteQueue(server.effects, of, stored, shared ? emptying : undefined);
    this.conflicts = shared ? new Conflicts(of.writers.length, of.ceiling) : undefined;
    this.unwarned = shared && of.rules.protocol === 'mirror' && of.writers.length > 1 && stored !== undefined;
    this.hosts = of.writers.map(() => ({}));
  }

  /** Whether it holds or has heard of writes that it cannot apply yet. */
  get unsettled(): boolean {
    const { queue, hosts } = this;
    return (
      queue.length > 0 ||
      queue.lanes.some((lane) => lane.committed > lane.held || lane.intents.size > 0) ||
      hosts.some((it) => it.early?.size)
    );
  }

  /** The request is of this epoch, and from one of its writers. */
  receive(from: From, message: Exclude<ToReplica, { type: 'pull' }>, slot: number): void {
    const { chunk, effects } = this.server;
    const { epoch } = message;
    const lane = this.queue.lanes[slot]!;
    if (message.type !== 'prewrite' || !message.forwarded) this.hosts[slot]!.link = from;
    if (!this.commit(lane, message.committed)) return;
    switch (message.type) {
      case 'prewrite':
        if (!this.fits(message, message.data !== undefined, SECTOR)) return;
        if (message.hops > 0 && message.sequence > lane.held) this.forward(message);
        return this.take(lane, message);
      case 'intend':
        if (message.sequence > lane.held + EARLY_WRITES) return;
        this.queue.intend(lane, message.sequence, message);
        this.remember(lane, message);
        return effects.reply(from, { type: 'intended', chunk, epoch, sequence: message.sequence });
      case 'abort':
        this.queue.cancel(lane, message.sequence);
        return this.take(lane, message);
      case 'commit':
        return;
      case 'probe':
        if (lane.held < message.sent)
          effects.reply(from, { type: 'gap', chunk, epoch, request: message.request, received: lane.held });
        return this.acknowledge(lane);
      case 'confirm':
        return effects.reply(from, { type: 'confirmed', chunk, epoch, request: message.request });
      case 'read':
      case 'map':
        if (!this.fits(message, message.type === 'read', SECTOR)) return;
        if (!this.of.rules.shared && lane.applied >= message.committed) return this.answer(from, message);
        // Another host may have acknowledged any write that is here. This one has acknowledged only what it says.
        return this.answerAfter(
          from,
          message,
          lane.held >= message.committed && !this.unwarned,
          (its, sequence) => its !== lane || sequence <= message.committed,
        );
    }
  }

  /** The reply must include all that the asker has applied. */
  pull(from: From, message: Mirror<'pull'>): void {
    const { lanes } = this.queue;
    const point = ({ slot }: Lane): number => message.committed[slot] ?? 0;
    if (!this.fits(message, false, BLOCK) || !lanes.every((lane) => this.commit(lane, point(lane)))) return;
    const holdsAll = lanes.every((lane) => lane.held >= point(lane));
    this.answerAfter(from, message, holdsAll, (lane, sequence) => sequence <= point(lane));
  }

  /** Returns whether the replica may go on. Only `quorum` commits without one of them. */
  private commit(lane: Lane, committed: number): boolean {
    const forgotten = committed > lane.held && this.of.rules.protocol === 'mirror';
    if (forgotten) this.server.lose();
    else this.queue.commit(lane, committed);
    return !forgotten;
  }

  private forward(write: Prewrite): void {
    const { ring, server } = this.of;
    const next = ring[(ring.indexOf(server) + 1) % ring.length]!;
    this.server.effects.forward(next, { ...write, hops: write.hops - 1, forwarded: true });
  }

  private take(lane: Lane, step: Step): void {
    const host = this.hosts[lane.slot]!;
    if (step.sequence > lane.held + 1) {
      if (step.sequence > lane.held + EARLY_WRITES) return;
      (host.early ??= new Map()).set(step.sequence, step.type === 'prewrite' ? kept(step) : step);
      return;
    }
    const before = lane.held;
    let next: Step | undefined = step.sequence > before ? step : undefined;
    while (next && this.append(lane, next)) {
      next = host.early?.get(lane.held + 1);
      host.early?.delete(lane.held + 1);
    }
    if (lane.held > before || step.sequence <= before) this.acknowledge(lane);
  }

  /** Returns whether it took the write. */
  private append(lane: Lane, step: Step): boolean {
    const { server, conflicts } = this;
    if (step.type === 'abort') {
      this.queue.append(lane, 'void', NO_RANGE, undefined);
      return true;
    }
    const { data, timestamp, sequence, epoch } = step;
    if (data && server.effects.isCrowded()) return false;
    // A restart may have lost the write's notice, and with it the write's place before those that came since.
    const noticed = !conflicts || lane.intents.has(sequence);
    const beat = noticed ? (conflicts?.toBeat(lane.slot, step, timestamp) ?? 0) : Math.max(timestamp, 1);
    if (beat > 0 || (data && !server.effects.hasRoom(step))) {
      const { link } = this.hosts[lane.slot]!;
      if (beat === 0 && this.of.role === 'joiner') server.giveUp();
      else if (link) server.effects.reply(link, { type: 'declined', chunk: server.chunk, epoch, sequence, beat });
      return false;
    }
    this.queue.append(lane, data ? 'data' : 'zero', step, data);
    return true;
  }

  private remember({ slot }: Lane, write: Range & { timestamp: number }): void {
    const { server } = this;
    if (write.timestamp > (server.note?.ceiling ?? 0)) server.amend({ ceiling: write.timestamp + CEILING_LEAD });
    this.conflicts?.taken(slot, write, write.timestamp);
  }

  private acknowledge({ slot, held, voids }: Lane): void {
    const { link } = this.hosts[slot]!;
    const { chunk, effects } = this.server;
    if (link) effects.replyWhenDurable(link, { type: 'ack', chunk, epoch: this.of.epoch, held, voids });
  }

  private answerAfter(
    to: From,
    message: Mirror<'read' | 'map' | 'pull'>,
    able: boolean,
    matters: (lane: Lane, sequence: number) => boolean,
  ): void {
    if (!able || this.waitingReads >= MAX_WAITING_READS) return this.refuse(to, message);
    this.waitingReads++;
    this.queue.afterWrites(message, matters, () => {
      this.waitingReads--;
      this.answer(to, message);
    });
  }

  private answer(to: From, message: Mirror<'read' | 'map' | 'pull'>): void {
    if (this.of.role === 'member') this.server.effects.answer(to, message);
    else this.refuse(to, message);
  }

  private refuse(to: From, { chunk, epoch, request }: Mirror<'read' | 'map' | 'pull'>): void {
    this.server.effects.reply(to, { type: 'refused', chunk, epoch, request, reason: 'busy' });
  }

  private fits({ offset, length }: Range, carriesData: boolean, unit: number): boolean {
    const aligned = length > 0 && offset % unit === 0 && length % unit === 0;
    const oneTransfer = (offset % MAX_TRANSFER) + length <= MAX_TRANSFER;
    return aligned && offset + length <= this.of.chunkBytes && (oneTransfer || !carriesData);
  }
}
