import { volumeOf, type ChunkId } from '../base/geometry.js';
import { append } from '../base/batches.js';
import type { SealReport } from '../protocol/layout/layout.js';
import { reconcile } from '../protocol/layout/verdict.js';
import { readNote, type Note } from '../protocol/mirror/note.js';
import { WriteQueue } from '../protocol/mirror/write-queue.js';
import type { ChunkStore } from '../store/api.js';
import { StoreQueue } from '../chunk-server/store-effects.js';

export interface Copy {
  store: ChunkStore;
  note: Note;
}

export interface FoundVolume {
  id: number;
  name: string;
  snapshot: boolean;
  sizeBytes: number;
  chunkBytes: number;
  chunks: Map<ChunkId, Copy[]>;
}

/** The volumes that the stores hold something of, newest first. */
export function findVolumes(stores: ChunkStore[]): FoundVolume[] {
  const volumes = new Map<number, FoundVolume>();
  for (const store of stores) {
    for (const chunk of store.chunkIds()) {
      const note = readNote(store.chunk(chunk)!.note);
      const id = volumeOf(chunk);
      const volume = volumes.get(id) ?? {
        id,
        name: note.volume,
        snapshot: note.snapshotOf !== undefined,
        sizeBytes: 0,
        chunkBytes: note.chunkBytes,
        chunks: new Map<ChunkId, Copy[]>(),
      };
      volume.sizeBytes = Math.max(volume.sizeBytes, note.sizeBytes);
      append(volume.chunks, chunk, { store, note });
      volumes.set(id, volume);
    }
  }
  return [...volumes.values()].sort((a, b) => b.id - a.id);
}

const isSound = ({ store, note }: Copy): boolean => note.server === store.id && note.role !== 'lost';
const isMember = (copy: Copy): boolean => isSound(copy) && copy.note.role === 'member';

/**
 * The copies to read a chunk from, and whether they are sure to hold every acknowledged write. They are sure to when
 * every member of the newest known epoch is at hand: a later epoch that took writes would have left a trace on one.
 */
export function chooseCopies(chunk: ChunkId, copies: Copy[]): { best: Copy[]; current: boolean } {
  const newest = copies.reduce((a, b) => (b.note.epoch > a.note.epoch ? b : a)).note;
  const members = copies.filter((copy) => isMember(copy) && copy.note.epoch >= newest.epoch - 1);
  const top = Math.max(...members.map(({ note }) => note.epoch));
  const best = members.filter(({ note }) => note.epoch === top);
  if (best.length === 0) {
    return {
      best: [copies.reduce((a, b) => (completeThrough(chunk, b) > completeThrough(chunk, a) ? b : a))],
      current: false,
    };
  }
  const atHand = (server: string): boolean =>
    copies.some((copy) => isSound(copy) && copy.store.id === server && copy.note.epoch >= newest.epoch - 1);
  // A lone member that is sealed may have handed the chunk on to a server that it knows nothing of.
  const handedOn = newest.members.length === 1 && best.every(({ note }) => note.sealed && note.epoch === newest.epoch);
  return { best, current: newest.members.every(atHand) && !handedOn };
}

/** The stamp up to which a copy has every change. */
function completeThrough(chunk: ChunkId, copy: Copy): number {
  const { role, since } = copy.note;
  return role === 'member' || role === 'lost' ? queueOf(chunk, copy).staleness().since : since;
}

/** Settles the copies' unsettled writes in memory, keeping all that may have been acknowledged. */
export function settle(chunk: ChunkId, copies: Copy[]): Copy[] {
  const queues = new Map(copies.map((copy) => [copy, queueOf(chunk, copy)]));
  const reports = new Map<string, SealReport>();
  for (const [{ store, note }, queue] of queues) {
    reports.set(store.id, { chunk, epoch: note.epoch, state: 'member', prefixes: queue.prefixes() });
  }
  const { rules, epoch, writers } = copies[0]!.note;
  // However few are at hand, the longest prefix of a quorum's replicas is the best that can be had.
  const lenient = { epoch, writers, members: [...reports.keys()], minReplicas: 1 };
  const outcome = reconcile({ ...rules, readQuorum: 1 }, lenient, reports);
  for (const queue of queues.values()) queue.settle(outcome?.verdicts ?? []);
  return copies.filter(({ store }) => outcome?.sound.has(store.id) ?? true);
}

const queueOf = (chunk: ChunkId, { store, note }: Copy): WriteQueue =>
  new WriteQueue(new StoreQueue(store, chunk), note, store.chunk(chunk));
