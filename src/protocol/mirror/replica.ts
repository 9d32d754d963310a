import { BLOCK, MAX_TRANSFER, SECTOR, type ChunkId } from '../../base/geometry.js';
import { mark } from '../../base/marks.js';
import type { Range, Run, StoredChunk } from '../../store/api.js';
import type { Assignment, SealReport, ServerId } from '../layout/layout.js';
import type { Want } from '../layout/messages.js';
import type { Mirror, Prewrite, Pulled, ToHost, ToReplica } from './messages.js';
import { wholeBlocks, type Note } from './note.js';
import { WriteQueue, type QueueEffects } from './write-queue.js';

/** In beats: how long a replica stays sealed, or its writes unsettled, before it asks the managers to step in. */
const SEALED_PATIENCE = 2;
const UNSETTLED_PATIENCE = 20;

/** `From` stands for the sender of a request. Changes to the store become durable in the order they are made. */
export interface ReplicaEffects<From> extends QueueEffects {
  setNote(note: Note): void;
  /** Deletes the content and the note. */
  wipe(): void;
  reply(to: From, message: ToHost): void;
  /** Replies once every change so far is durable. */
  replyWhenDurable(to: From, message: ToHost): void;
  /** Answers from the committed content, which includes the writes up to `applied`. */
  answer(to: From, request: Mirror<'read' | 'map' | 'pull'>, applied: number): void;
  install(run: Run): void;
}

export type Recovered = Pick<StoredChunk, 'staged' | 'last'> & { note: Note };

/** The replica's side of `mirror` and of the epoch change, for one chunk. */
export class Replica<From> {
  /** Changes whenever a copy in progress must start again. */
  joins = 0;
  private queue: WriteQueue;
  private progress: 'joining' | 'joined' | 'full' = 'joining';
  private stalledBeats = 0;
  private appliedAtLastBeat = 0;

  /** `note` is undefined for a chunk that this server has no trustworthy copy of. */
  note: Note | undefined;

  constructor(
    readonly chunk: ChunkId,
    private readonly self: ServerId,
    private readonly effects: ReplicaEffects<From>,
    recovered?: Recovered,
  ) {
    this.note = recovered?.note;
    this.queue = WriteQueue.recover(effects, this.epoch, recovered);
  }

  get epoch(): number {
    return this.note?.epoch ?? 0;
  }

  /** Whether it takes the requests of its epoch. */
  get open(): boolean {
    return this.note?.sealed === false;
  }

  get copying(): boolean {
    return this.open && this.note?.role === 'joiner' && this.progress === 'joining';
  }

  /** Whether it would take the write as its next one. */
  accepts(write: Prewrite): boolean {
    const inTurn = this.open && write.epoch === this.epoch && write.sequence === this.queue.held + 1;
    return inTurn && this.fits(write, write.data !== undefined, SECTOR);
  }

  /** `hasRoom` matters only for a prewrite with data. */
  receive(from: From, message: ToReplica, hasRoom: boolean): void {
    const { note, queue, effects, chunk } = this;
    const { epoch } = message;
    if (!note || note.sealed || epoch !== note.epoch || message.generation !== note.generation) {
      return this.refuse(from, message, 'epoch');
    }
    if (message.committed > queue.held) return this.lose();
    queue.commit(message.committed);
    switch (message.type) {
      case 'prewrite':
        return this.prewrite(from, message, hasRoom);
      case 'commit':
        return;
      case 'abort':
        queue.cancel(message.sequence);
        return this.acknowledge(from);
      case 'probe':
        if (queue.held < message.sent) {
          effects.reply(from, { type: 'gap', chunk, epoch, request: message.request, received: queue.held });
        }
        return this.acknowledge(from);
      case 'confirm':
        return effects.reply(from, { type: 'confirmed', chunk, epoch, request: message.request });
      case 'read':
      case 'map':
      case 'pull':
        if (!this.fits(message, message.type === 'read', message.type === 'pull' ? BLOCK : SECTOR)) return;
        if (note.role !== 'member' || queue.applied < message.committed) return this.refuse(from, message, 'busy');
        return effects.answer(from, message, queue.applied);
    }
  }

  /** Stops taking the assignment's epoch. The report may leave only once the changes made here are durable. */
  seal(assignment: Assignment): SealReport | undefined {
    this.adopt(assignment);
    const { note, queue, chunk } = this;
    if (note?.epoch !== assignment.layout.epoch || note.role === 'out') return undefined;
    if (!note.sealed) this.record({ ...note, sealed: true });
    const state = note.role === 'joiner' ? this.progress : note.role;
    return { chunk, epoch: note.epoch, state, held: queue.held, applied: queue.applied, voids: [...queue.voids] };
  }

  /** Moves to a later epoch. A crash part way leaves the old note, and the same steps are then taken again. */
  adopt({ layout, volume, chunkBytes }: Assignment): void {
    const { epoch, generation, members, sizeBytes } = layout;
    const { note: old, self } = this;
    if (epoch <= this.epoch) return;
    const joiner = layout.joiners.some(({ server }) => server === self);
    let role: Note['role'] = members.includes(self) ? 'member' : joiner ? 'joiner' : 'out';
    if (!old && role === 'out') return;

    // The managers keep a server in the write set only on its report, so such a server was sealed one epoch ago.
    const tookPart =
      old?.sealed === true && old.epoch === epoch - 1 && (old.role === 'member' || old.role === 'joiner');
    const continues = tookPart && (role === 'member' || (role === 'joiner' && old.role === 'joiner'));
    if (role === 'member' && !continues && epoch > 1) {
      mark('mirror.member-without-copy');
      role = 'lost';
    }
    const next = { format: 1, server: self, volume, sizeBytes, chunkBytes, epoch, generation, members, role } as const;
    const sealed = role === 'out' || role === 'lost';
    if (continues) {
      this.queue.settle(layout.verdict);
      this.record({ ...next, sealed, ...(role === 'member' ? { since: 0, redo: [] } : this.staleness(old)) });
    } else if (!old || (old.role === 'lost' && role === 'joiner')) {
      this.effects.wipe();
      this.record({ ...next, sealed, since: 0, redo: [] });
    } else {
      this.leave(old);
      this.record({ ...next, role: old.role === 'lost' ? 'lost' : role, sealed, ...this.staleness(this.note!) });
    }
    if (!continues) {
      this.joins++;
      this.progress = 'joining';
    }
    this.queue = new WriteQueue(this.effects, epoch);
    this.stalledBeats = this.appliedAtLastBeat = 0;
  }

  /**
   * Holds back commits to a range while a copy of it is fetched, so that the copy cannot undo a later write. Returns
   * the request to send to a member. `endPull` must follow.
   */
  beginPull(request: number, range: Range, since: number): Mirror<'pull'> {
    const { chunk, epoch, queue } = this;
    queue.freeze(range);
    const generation = this.note?.generation ?? 0;
    return { type: 'pull', chunk, epoch, generation, committed: queue.committed, request, ...range, since };
  }

  /** Installs the reply's runs between the writes they include and the later ones. Returns whether it did. */
  endPull(reply: Pulled | undefined): boolean {
    const { queue } = this;
    if (!this.open) return false;
    const usable = reply?.epoch === this.epoch && reply.committed >= queue.applied && reply.committed <= queue.held;
    if (usable) queue.thaw(reply.committed, () => reply.runs.forEach((run) => this.effects.install(run)));
    else queue.thaw();
    return usable;
  }

  /** Deletes the copy. */
  forget(): void {
    this.note = undefined;
    this.effects.wipe();
  }

  /** The joiner has copied all that it lacked. */
  caughtUp(): void {
    this.progress = 'joined';
  }

  /** A joiner without room steps aside, so that its disk does not fail the writes of a volume that has room. */
  giveUp(): void {
    mark('mirror.joiner-full');
    this.progress = 'full';
    if (this.note) this.record({ ...this.note, sealed: true });
  }

  /** Called at every beat while it returns anything: what it needs of the managers, or `watch` for nothing yet. */
  beat(): Want | 'watch' | undefined {
    const { note, queue } = this;
    if (!note || note.role === 'out' || (note.role === 'lost' && !note.members.includes(this.self))) return undefined;
    this.stalledBeats = queue.applied === this.appliedAtLastBeat ? this.stalledBeats + 1 : 0;
    this.appliedAtLastBeat = queue.applied;
    if (note.sealed) return this.stalledBeats > SEALED_PATIENCE ? 'sealed' : 'watch';
    if (note.role === 'joiner' && this.progress === 'joined') return 'joined';
    if (queue.applied < queue.held) return this.stalledBeats > UNSETTLED_PATIENCE ? 'unsettled' : 'watch';
    this.stalledBeats = 0;
    return undefined;
  }

  private prewrite(from: From, message: Prewrite, hasRoom: boolean): void {
    const { queue } = this;
    const { sequence, data } = message;
    if (this.accepts(message)) {
      if (hasRoom || !data) queue.append(data ? 'data' : 'zero', message, data);
      else if (this.note?.role === 'joiner') return this.giveUp();
      else queue.append('void', message, undefined);
    }
    // A write ahead of its turn gets no answer: a probe will find the gap.
    if (sequence <= queue.held) this.acknowledge(from);
  }

  private acknowledge(to: From): void {
    const { chunk, epoch, queue } = this;
    this.effects.replyWhenDurable(to, { type: 'ack', chunk, epoch, held: queue.held, voids: queue.voids });
  }

  private refuse(to: From, message: ToReplica, reason: 'epoch' | 'busy'): void {
    if (message.type === 'commit' || message.type === 'prewrite') return;
    const request = message.type === 'abort' || message.type === 'probe' ? 0 : message.request;
    this.effects.reply(to, { type: 'refused', chunk: this.chunk, epoch: message.epoch, request, reason });
  }

  private fits({ offset, length }: Range, carriesData: boolean, unit: number): boolean {
    const aligned = length > 0 && offset % unit === 0 && length % unit === 0;
    const oneTransfer = (offset % MAX_TRANSFER) + length <= MAX_TRANSFER;
    return aligned && offset + length <= (this.note?.chunkBytes ?? 0) && (oneTransfer || !carriesData);
  }

  /** A host says that this replica acknowledged a write that it does not have: its disk has gone back in time. */
  private lose(): void {
    mark('mirror.write-forgotten');
    if (this.note) this.record({ ...this.note, role: 'lost', sealed: true });
  }

  /** Without the verdict, unsettled writes are dropped and their ranges copied again. The ranges are noted first. */
  private leave(old: Note): void {
    const unsettled = this.queue.unsettled();
    if (unsettled.length > 0) {
      mark('mirror.unsettled-redone');
      this.record({
        ...old,
        role: old.role === 'lost' ? 'lost' : 'out',
        sealed: true,
        ...this.staleness(old, unsettled),
      });
    }
    this.queue.settle(undefined);
  }

  private staleness({ role, epoch, since, redo }: Note, unsettled: Range[] = []): Pick<Note, 'since' | 'redo'> {
    return { since: role === 'member' ? epoch : since, redo: wholeBlocks([...redo, ...unsettled]) };
  }

  private record(note: Note): void {
    this.note = note;
    this.stalledBeats = 0;
    this.effects.setNote(note);
  }
}
