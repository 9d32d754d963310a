import { giveBack, isBorrowed } from '../base/buffers.js';
import type { ChunkId } from '../base/geometry.js';
import type { Link } from '../net/network.js';
import type { Ack } from '../protocol/mirror/messages.js';
import type { Note } from '../protocol/mirror/note.js';
import type { ReplicaEffects } from '../protocol/mirror/serving.js';
import type { QueueEffects } from '../protocol/mirror/write-queue.js';
import type { Message } from '../protocol/wire.js';
import type { ChunkStore, Range, Run, StagedWrite } from '../store/api.js';
import type { Contest } from './contest.js';

export type Peer = Link<Message>;
/** The effects that reach beyond the store. */
export type Outlets = Pick<ReplicaEffects<Peer>, 'answer' | 'forward'> & Pick<Contest, 'marked'>;

/** Carries out a write queue's effects on one chunk of a store. */
export class StoreQueue implements QueueEffects {
  constructor(
    protected readonly store: ChunkStore,
    protected readonly chunk: ChunkId,
  ) {}

  /** This is the last that a replica does with a write's data. */
  stage(write: StagedWrite, data: Buffer | undefined): void {
    const isKept = this.store.stage(this.chunk, write, data);
    if (!data || !isBorrowed(data)) return;
    if (isKept) this.store.whenDurable(() => giveBack(data));
    else giveBack(data);
  }

  cancel(sequence: number): void {
    this.store.cancel(this.chunk, sequence);
  }

  commit(sequence: number, stamp: number): void {
    this.store.commit(this.chunk, sequence, stamp);
  }

  discard(sequence: number): void {
    this.store.discard(this.chunk, sequence);
  }
}

/** Carries out a replica's effects. */
export class StoreEffects extends StoreQueue implements ReplicaEffects<Peer> {
  readonly answer: Outlets['answer'];
  readonly forward: Outlets['forward'];
  /** The acknowledgement that does not wait for the store yet, and so may still be replaced. */
  private latest: { to: Peer; ack: Ack } | undefined;

  constructor(
    store: ChunkStore,
    chunk: ChunkId,
    private readonly outlets: Outlets,
    readonly fork: ReplicaEffects<Peer>['fork'],
  ) {
    super(store, chunk);
    ({ answer: this.answer, forward: this.forward } = outlets);
  }

  hasRoom({ offset, length }: Range): boolean {
    return this.store.hasRoom(this.chunk, offset, length);
  }

  isCrowded(): boolean {
    return this.store.crowded;
  }

  install(run: Run): void {
    this.store.install(this.chunk, run);
  }

  setNote(note: Note): void {
    this.store.setNote(this.chunk, JSON.stringify(note));
  }

  copyFrom(chunk: ChunkId, note: Note): void {
    this.wipe();
    this.store.clone(chunk, this.chunk, JSON.stringify(note));
  }

  wipe(): void {
    if (this.store.chunk(this.chunk)) this.store.drop(this.chunk);
  }

  reply(to: Peer, message: Message): void {
    to.send(message);
  }

  /** Writes that arrive together become durable together, and the last one's acknowledgement speaks for all. */
  replyWhenDurable(to: Peer, ack: Ack): void {
    const { latest } = this;
    if (latest?.to === to && latest.ack.epoch === ack.epoch && latest.ack.held < ack.held) {
      latest.ack = ack;
      return;
    }
    const owed = (this.latest = { to, ack });
    void Promise.resolve().then(() => {
      if (this.latest === owed) this.latest = undefined;
      this.store.whenDurable(() => to.send(this.outlets.marked(owed.ack)));
    });
  }
}
