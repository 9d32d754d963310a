import { AshlarError, assert } from '../base/errors.js';
import { BLOCK, CHUNK_BYTES, type ChunkId, LEAST_KEPT_BYTES, SECTOR } from '../base/geometry.js';
import type { ChunkStore, Range, Run, StagedWrite, StoredChunk } from './api.js';
import type { CheckpointOptions } from './checkpoint.js';
import type { Chunk } from './chunk.js';
import type { Journal } from './journal.js';
import { PAGE_EXTENTS } from './page.js';
import { newNonce, type Parts } from './parts.js';
import { encodePlacement } from './placement.js';
import { Queries } from './queries.js';
import type { Readers } from './readers.js';
import type { RecordMemory } from './record-memory.js';
import { Change } from './records.js';
import type { Room } from './room.js';
import { MAX_OWNER_BYTES } from './superblock.js';
import type { Upkeep } from './upkeep.js';

const never = (): Promise<never> => new Promise(() => {});

function checkRange(offset: number, length: number, unit: number): void {
  assert(offset >= 0 && length >= 0 && offset + length <= CHUNK_BYTES, 'a range lies within its chunk');
  assert(offset % unit === 0 && length % unit === 0, 'a range is aligned');
}

function checkStamp(stamp: number): void {
  assert(Number.isSafeInteger(stamp) && stamp >= 0, 'a stamp is a whole number');
}

/** Checks each change, so that the journal never holds one that cannot be replayed, then logs and applies it. */
export class Store implements ChunkStore {
  private readonly parts: Parts;
  private readonly journal: Journal;
  private readonly readers: Readers;
  private readonly identity: CheckpointOptions['identity'];
  private readonly queries: Queries;
  private readonly memory: RecordMemory;
  private closing: Promise<void> | undefined;

  constructor(
    options: Pick<CheckpointOptions, 'parts' | 'journal' | 'readers' | 'identity' | 'memory'>,
    private readonly room: Room,
    private readonly upkeep: Upkeep,
  ) {
    ({ parts: this.parts, journal: this.journal, readers: this.readers, identity: this.identity } = options);
    this.memory = options.memory;
    this.queries = new Queries(this.parts);
  }

  get id(): string {
    return this.identity.id;
  }

  get owner(): string {
    return this.identity.owner;
  }

  async setOwner(owner: string): Promise<void> {
    this.checkWritable();
    if (Buffer.byteLength(JSON.stringify(owner)) > MAX_OWNER_BYTES) {
      throw new AshlarError('invalid', `a store's owner may take at most ${MAX_OWNER_BYTES} bytes: use shorter names`);
    }
    this.identity.owner = owner;
    await this.parts.io.unlessStopped(this.upkeep.checkpoint());
  }

  chunkIds(): Iterable<ChunkId> {
    return this.parts.state.chunks.ids();
  }

  chunk(id: ChunkId): StoredChunk | undefined {
    return this.parts.state.chunks.get(id);
  }

  usage(): ReturnType<ChunkStore['usage']> {
    const { capacityBytes, usedBytes, freeBytes } = this.room;
    return { capacityBytes, usedBytes, freeBytes };
  }

  get backlogBytes(): number {
    return this.journal.backlogBytes;
  }

  get crowded(): boolean {
    const { state, geometry } = this.parts;
    return state.stagedBytes >= geometry.stagedBytes || !this.room.canCarry(state.stagedBytes + this.backlogBytes);
  }

  setNote(id: ChunkId, note: string): void {
    this.record(new Change('note', id, { body: Buffer.from(note) }));
  }

  drop(id: ChunkId): void {
    if (this.chunk(id)) this.record(new Change('drop', id));
  }

  clone(from: ChunkId, to: ChunkId, note: string): void {
    this.existing(from);
    assert(from !== to, 'a chunk is not its own clone');
    this.record(new Change('clone', to, { source: from, body: Buffer.from(note) }));
  }

  hasRoom(id: ChunkId, offset: number, length: number): boolean {
    const { state, content } = this.parts;
    const cost = content.cost(state.chunks.get(id), offset, length);
    return cost === 0 || cost <= this.room.freeBytes;
  }

  stage(id: ChunkId, write: StagedWrite, data?: Buffer): boolean {
    assert(this.existing(id).find(write.sequence) < 0, 'staged writes have distinct sequence numbers');
    if (write.kind !== 'void') checkRange(write.offset, write.length, SECTOR);
    const change = new Change('stage', id);
    change.epoch = write.epoch;
    change.sequence = write.sequence;
    this.recordWrite(change, write, data);
    return change.kind === 'placed' && write.length >= LEAST_KEPT_BYTES;
  }

  cancel(id: ChunkId, sequence: number): void {
    this.settle('cancel', id, sequence, 0);
  }

  commit(id: ChunkId, sequence: number, stamp: number): void {
    checkStamp(stamp);
    this.settle('commit', id, sequence, stamp);
  }

  discard(id: ChunkId, sequence: number): void {
    this.settle('discard', id, sequence, 0);
  }

  install(id: ChunkId, run: Run): void {
    this.existing(id);
    checkRange(run.offset, run.length, BLOCK);
    checkStamp(run.stamp);
    this.recordWrite(new Change('install', id, { stamp: run.stamp }), run, run.data);
  }

  whenDurable(callback: () => void): void {
    this.journal.whenDurable(callback);
  }

  read(id: ChunkId, offset: number, length: number): Promise<Buffer | undefined> {
    return Promise.resolve(this.readQuickly(id, offset, length));
  }

  readQuickly(id: ChunkId, offset: number, length: number): Buffer | Promise<Buffer | undefined> {
    return this.query(() => this.queries.read(id, offset, length));
  }

  changes(id: ChunkId, range: Range, since: number, budget: number): ReturnType<ChunkStore['changes']> {
    return this.query(() => this.queries.changes(id, range, since, budget));
  }

  changedExtents(id: ChunkId, since: number): Range[] {
    const chunk = this.existing(id);
    const { extentBytes } = this.parts.geometry;
    const end = Math.min(chunk.pages.length * PAGE_EXTENTS, CHUNK_BYTES / extentBytes);
    const ranges: Range[] = [];
    for (let index = 0; index < end; index++) {
      const extent = chunk.peek(index);
      if ((typeof extent === 'number' ? extent : extent.stamp) <= since) continue;
      const last = ranges.at(-1);
      if (last && last.offset + last.length === index * extentBytes) last.length += extentBytes;
      else ranges.push({ offset: index * extentBytes, length: extentBytes });
    }
    return ranges;
  }

  async scrub(id: ChunkId, offset: number, budget: number): ReturnType<ChunkStore['scrub']> {
    // A scrub also vouches for the maps. It waits as no query, since a checkpoint would wait for that.
    if (!this.parts.maps.complete) await this.upkeep.readMaps().catch(() => {});
    return this.query(async () => {
      const result = await this.queries.scrub(id, offset, budget);
      if (this.parts.content.trimmed && !this.parts.io.options.readOnly) this.upkeep.arm();
      return result;
    });
  }

  allocated(id: ChunkId, range: Range): Promise<Range[]> {
    return Promise.resolve(this.query(() => this.queries.allocated(id, range)));
  }

  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  private async shutDown(): Promise<void> {
    const { io } = this.parts;
    // A failure here goes to `onFailure`, like any other.
    if (!io.options.readOnly && !io.error) await io.unlessStopped(this.upkeep.checkpoint()).catch(() => {});
    this.upkeep.disarm();
    await io.stop(new AshlarError('unavailable', 'the store is closed'));
  }

  /** Whatever `work` throws stops the store, and a store that has stopped never answers. */
  private query<Now, Later = never>(work: () => Now | Promise<Later>): Now | Promise<Later> {
    const { io } = this.parts;
    try {
      if (io.error) return never();
      const outcome = work();
      if (outcome instanceof Promise) return this.awaited(outcome);
      return io.error ? never() : outcome;
    } catch (error) {
      io.fail(error);
      return never();
    }
  }

  private awaited<T>(work: Promise<T>): Promise<T> {
    const { io } = this.parts;
    const cohort = this.readers.enter();
    return new Promise((resolve) => {
      work.then(
        (result) => {
          this.readers.leave(cohort);
          if (!io.error) resolve(result);
        },
        (error: unknown) => io.fail(error),
      );
    });
  }

  private existing(id: ChunkId): Chunk {
    const chunk = this.parts.state.chunks.get(id);
    assert(chunk, 'a chunk is created before it is used');
    return chunk;
  }

  private checkWritable(): void {
    assert(!this.parts.io.options.readOnly, 'a read-only store is not changed');
  }

  private settle(type: 'cancel' | 'commit' | 'discard', id: ChunkId, sequence: number, stamp: number): void {
    assert(this.existing(id).find(sequence) >= 0, 'only a staged write is settled');
    const change = new Change(type, id);
    change.sequence = sequence;
    change.stamp = stamp;
    // The offline export settles writes too, in memory.
    if (this.parts.io.options.readOnly) this.parts.state.apply(change);
    else this.record(change);
  }

  private recordWrite(change: Change, { kind, offset, length }: StagedWrite | Run, data: Buffer | undefined): void {
    change.kind = kind;
    change.offset = offset;
    change.length = length;
    if (kind !== 'data') return this.record(change);
    assert(data?.length === length, 'a write has as much data as its length says');
    const { geometry, slots, files, random } = this.parts;
    const { extentBytes } = geometry;
    // An overwrite takes fresh space before it frees the old, which a full store can avoid through the journal.
    if (offset % extentBytes !== 0 || length % extentBytes !== 0 || this.room.freeBytes < 2 * length) {
      change.body = data;
      return this.record(change);
    }
    this.checkWritable();
    const kept = length < LEAST_KEPT_BYTES ? Buffer.from(data) : data;
    const bodies: Buffer[] = [];
    const landings: Promise<unknown>[] = [];
    for (let at = 0; at < length; at += extentBytes) {
      const place = { slot: slots.take(true), nonce: newNonce(random) };
      const extent = kept.subarray(at, at + extentBytes);
      bodies.push(encodePlacement(place, extent));
      landings.push(files.land(place.slot, extent));
    }
    change.kind = 'placed';
    change.body = Buffer.concat(bodies);
    const landing = Promise.all(landings).then(() => this.room.landed(length));
    this.record(change, landing);
  }

  private record(change: Change, landing?: Promise<unknown>): void {
    this.checkWritable();
    if (change.body.length > 0) change.body = this.memory.copyOf(change.body);
    this.parts.state.apply(change);
    this.journal.append(change, landing);
    this.upkeep.arm();
  }
}
