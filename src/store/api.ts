import type { ChunkId } from '../base/geometry.js';

/** A write that waits for its verdict. Offsets are bytes within the chunk, aligned to a sector. */
export interface StagedWrite {
  epoch: number;
  sequence: number;
  /** `zero` frees the range and may span the chunk. `void` changes nothing: it holds a refused write's place. */
  kind: 'data' | 'zero' | 'void';
  offset: number;
  length: number;
}

/** What the store holds of one chunk, every change made so far included. */
export interface StoredChunk {
  /** The chunk server's record of the chunk's identity and epoch. The store does not read it. */
  readonly note: string;
  /** Oldest first. */
  readonly staged: readonly StagedWrite[];
  /** The newest write ever staged, settled or not. */
  readonly last: { epoch: number; sequence: number } | undefined;
  readonly allocatedBytes: number;
}

/** Whole blocks that are alike and were last changed under one stamp. Blocks never changed have stamp 0. */
export interface Run {
  offset: number;
  length: number;
  stamp: number;
  /** `unknown` blocks failed their checksum, or were copied from ones that did. */
  kind: 'data' | 'zero' | 'unknown';
  data?: Buffer;
}

export interface Range {
  offset: number;
  length: number;
}

/**
 * A chunk server's stable storage.
 *
 * Changes return at once and are visible at once. They become durable in the order they were made, each one
 * atomically: a crash keeps a prefix of them, which includes all made before any `whenDurable` that has fired. The
 * store owns the buffers it is given. A query sees each block as it was at some moment between call and result.
 * After a failure or `close`, nothing becomes durable and no query returns. To a query, a missing chunk is unknown.
 */
export interface ChunkStore {
  /** Random, and replaced whenever the store may have forgotten something it had called durable. */
  readonly id: string;
  /** The chunk server's record of whose directory this is: empty in a new store, and kept through amnesia. */
  readonly owner: string;
  setOwner(owner: string): Promise<void>;

  chunkIds(): Iterable<ChunkId>;
  chunk(id: ChunkId): StoredChunk | undefined;
  usage(): { capacityBytes: number; usedBytes: number; freeBytes: number };
  /** Bytes of changes that are not durable yet. Callers stop taking work while it is high. */
  readonly backlogBytes: number;
  /** Staged writes take all the memory, or reserved space, that they may. Callers stage no more data for now. */
  readonly crowded: boolean;

  /** Creates the chunk, all zeros, if it is new. */
  setNote(id: ChunkId, note: string): void;
  drop(id: ChunkId): void;
  /** Creates `to` with the committed content of `from`, sharing its extents. */
  clone(from: ChunkId, to: ChunkId, note: string): void;

  /** Whether data for this range fits on the disk. Changes that carry no data always do. */
  hasRoom(id: ChunkId, offset: number, length: number): boolean;
  /**
   * Queues a write without changing the content. Its commit cannot run out of room.
   * True if `data` stays in use until the write is durable, which it never does under `LEAST_KEPT_BYTES`.
   */
  stage(id: ChunkId, write: StagedWrite, data?: Buffer): boolean;
  /** Turns a staged write into a `void` one. */
  cancel(id: ChunkId, sequence: number): void;
  /** Applies a staged write and stamps the blocks it touches. */
  commit(id: ChunkId, sequence: number, stamp: number): void;
  discard(id: ChunkId, sequence: number): void;
  /** Replaces blocks, stamps included, with a copy from another replica. */
  install(id: ChunkId, run: Run): void;
  /** Starts a sync if needed. Callbacks fire in order, never from within this call, and never after a failure. */
  whenDurable(callback: () => void): void;

  /** The committed bytes, or undefined if a block among them is unknown. */
  read(id: ChunkId, offset: number, length: number): Promise<Buffer | undefined>;
  /** As `read`, but without a promise if the bytes are to be had at once. */
  readQuickly(id: ChunkId, offset: number, length: number): Buffer | Promise<Buffer | undefined>;
  /**
   * The blocks of `range` whose stamp is above `since` (-1 for all), in order, up to about `budget` bytes of data and
   * of work. `next` is where it stopped.
   */
  changes(id: ChunkId, range: Range, since: number, budget: number): Promise<{ runs: Run[]; next: number }>;
  /** The whole extents, merged and in order, in which a block's stamp may be above `since`. */
  changedExtents(id: ChunkId, since: number): Range[];
  /** Checks blocks against the disk from `offset` on, for about `budget` bytes. No `next` means none are left. */
  scrub(id: ChunkId, offset: number, budget: number): Promise<{ bytes: number; unknown: Range[]; next?: number }>;
  /** The parts of `range` that may hold something other than zeros, in order. */
  allocated(id: ChunkId, range: Range): Promise<Range[]>;

  close(): Promise<void>;
}
