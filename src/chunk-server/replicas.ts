import { MiB, type ChunkId } from '../base/geometry.js';
import { mark } from '../base/marks.js';
import type { Assignment, SealReport } from '../protocol/layout/layout.js';
import { BATCH, type Want } from '../protocol/layout/messages.js';
import type { ToReplica } from '../protocol/mirror/messages.js';
import { readNote, type Note } from '../protocol/mirror/note.js';
import { Replica } from '../protocol/mirror/replica.js';
import type { ReplicaEffects } from '../protocol/mirror/serving.js';
import { runsRounds } from '../protocol/rounds/members.js';
import type { ChunkStore } from '../store/api.js';
import { finishWrites } from './rounds/stored.js';
import { StoreEffects, type Outlets, type Peer } from './store-effects.js';

/** Past this much unsynced data, writes are dropped; hosts find the gap and send them again. */
const MAX_BACKLOG_BYTES = 96 * MiB;
const MAX_TOMBSTONES = 65536;

export type StoredReplica = Replica<Peer>;

/** A store's replicas: joins each protocol core to the store. */
export class Replicas {
  private readonly replicas = new Map<ChunkId, StoredReplica>();
  /** Those that may need the managers. */
  private readonly watched = new Set<StoredReplica>();
  /** Chunks that a request showed to have a later epoch. */
  private readonly behind = new Set<ChunkId>();
  /** The epoch at which each chunk was lately dropped, so that a late message cannot bring it back empty. */
  private readonly tombstones = new Map<ChunkId, number>();
  /** The stored chunks that have no replica yet. */
  private readonly unloaded: Set<ChunkId>;

  /** `onLoad` is called with each stored chunk's replica, before anything else has it. */
  constructor(
    private readonly store: ChunkStore,
    private readonly outlets: Outlets,
    private readonly onLoad: (replica: StoredReplica) => void,
  ) {
    this.unloaded = new Set(store.chunkIds());
  }

  get size(): number {
    return this.replicas.size + this.unloaded.size;
  }

  /** Whether `all` has every replica. Until then it lacks some that nobody has asked for. */
  get complete(): boolean {
    return this.unloaded.size === 0;
  }

  get(chunk: ChunkId): StoredReplica | undefined {
    return this.replicas.get(chunk) ?? (this.unloaded.has(chunk) ? this.load(chunk) : undefined);
  }

  all(): StoredReplica[] {
    return [...this.replicas.values()];
  }

  /** Loads up to so many more. */
  loadSome(count: number): void {
    for (const chunk of this.unloaded) {
      if (count-- === 0) return;
      this.get(chunk);
    }
  }

  /** The replica that a request is for, if there is one. The managers are asked if the request's epoch is later. */
  find({ chunk, epoch }: { chunk: ChunkId; epoch: number }): StoredReplica | undefined {
    const replica = this.get(chunk);
    if (epoch > (replica?.epoch ?? 0) && this.behind.size < BATCH) this.behind.add(chunk);
    return replica;
  }

  receive(from: Peer, message: ToReplica): void {
    const { store } = this;
    const { chunk } = message;
    const replica = this.find(message) ?? new Replica(chunk, store.id, this.effects(chunk));
    if ((message.type === 'prewrite' || message.type === 'probe') && store.backlogBytes > MAX_BACKLOG_BYTES) return;
    replica.receive(from, message);
    if (replica.note) this.watched.add(replica);
  }

  seal(assignment: Assignment): SealReport | undefined {
    return this.change(assignment, (replica) => replica.seal(assignment));
  }

  adopt(assignment: Assignment): void {
    this.change(assignment, (replica) => replica.adopt(assignment));
  }

  /** Deletes a copy that the managers have recorded as not needed in `epoch`. */
  drop(chunk: ChunkId, epoch: number): void {
    const replica = this.get(chunk);
    if (!replica || replica.epoch > epoch) return;
    mark('server.copy-dropped');
    replica.forget();
    this.replicas.delete(chunk);
    this.tombstones.set(chunk, epoch);
    if (this.tombstones.size > MAX_TOMBSTONES) this.tombstones.delete(this.tombstones.keys().next().value!);
  }

  watch(replica: StoredReplica): void {
    this.watched.add(replica);
  }

  /** Called once for each beat. */
  wants(): [ChunkId, number, Want][] {
    const wants: [ChunkId, number, Want][] = [];
    for (const chunk of this.behind) wants.push([chunk, this.get(chunk)?.epoch ?? 0, 'behind']);
    this.behind.clear();
    for (const replica of [...this.watched]) {
      if (wants.length >= 2 * BATCH) break;
      const want = replica.beat();
      // Those that have had their turn go to the back.
      this.watched.delete(replica);
      if (want) this.watched.add(replica);
      if (want && want !== 'watch') wants.push([replica.chunk, replica.epoch, want]);
    }
    return wants;
  }

  private load(chunk: ChunkId): StoredReplica {
    const { store } = this;
    const { note: text, staged, last } = store.chunk(chunk)!;
    const note = readNote(text);
    if (runsRounds(note.rules)) finishWrites(store, chunk);
    // What was stored before a loss of memory is kept for salvage, and never served.
    if (note.server !== store.id) mark('server.salvage-kept');
    const recovered = note.server === store.id ? { note, staged, last } : undefined;
    const replica = new Replica(chunk, store.id, this.effects(chunk), recovered);
    this.unloaded.delete(chunk);
    this.replicas.set(chunk, replica);
    this.watched.add(replica);
    this.onLoad(replica);
    return replica;
  }

  private change<T>({ chunk, layout }: Assignment, action: (replica: StoredReplica) => T): T | undefined {
    if (layout.epoch <= (this.tombstones.get(chunk) ?? 0)) return undefined;
    if (layout.parent && !this.get(chunk) && this.mayYetFork(layout.parent)) return undefined;
    const replica = this.get(chunk) ?? new Replica(chunk, this.store.id, this.effects(chunk));
    const result = action(replica);
    if (replica.note) {
      this.replicas.set(chunk, replica);
      this.watched.add(replica);
    }
    return result;
  }

  /** A fork that is missing must not be reported lost while its parent has yet to enter the epoch that makes it. */
  private mayYetFork(parent: { chunk: ChunkId; epoch: number }): boolean {
    if (!this.get(parent.chunk)?.note) return false;
    const early = this.find(parent)!.epoch < parent.epoch;
    if (early) mark('server.fork-awaited');
    return early;
  }

  private fork(from: ChunkId, chunk: ChunkId, note: Note): void {
    if (this.get(chunk) || this.tombstones.has(chunk)) return;
    this.store.clone(from, chunk, JSON.stringify(note));
    const replica = new Replica(chunk, this.store.id, this.effects(chunk), { note, staged: [], last: undefined });
    this.replicas.set(chunk, replica);
    this.watched.add(replica);
  }

  private effects(chunk: ChunkId): ReplicaEffects<Peer> {
    return new StoreEffects(this.store, chunk, this.outlets, (to, note) => this.fork(chunk, to, note));
  }
}
