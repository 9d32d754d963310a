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
        sizeBytes: 0,
        chunkBytes: note.chunkBytes,
        chunks: new Map(),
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
export function chooseCopies(copies: Copy[]): { best: Copy[]; current: boolean } {
  const newest = copies.reduce((a, b) => (b.note.epoch > a.note.epoch ? b : a)).note;
  const completeThrough = (copy: Copy): number =>
    copy.note.role === 'member' || copy.note.role === 'lost'
      ? copy.note.epoch - (isSound(copy) ? 0 : 0.5)
      : copy.note.since - 0.25;
  const top = Math.max(...copies.map(completeThrough));
  const best = copies.filter((copy) => completeThrough(copy) === top);
  const atHand = (server: string): boolean =>
    copies.some((copy) => isSound(copy) && copy.store.id === server && copy.note.epoch >= newest.epoch - 1);
  // A lone member that is sealed may have handed the chunk on to a server that it knows nothing of.
  const handedOn = newest.members.length === 1 && best.every(({ note }) => note.sealed && note.epoch === newest.epoch);
  const current = best.every(isMember) && top >= newest.epoch - 1 && newest.members.every(atHand) && !handedOn;
  return { best, current };
}

/** Settles the copies' unsettled writes as the managers would have, in memory. */
export function settle(chunk: ChunkId, copies: Copy[]): Copy[] {
  const queues = new Map(copies.map((copy) => [copy, queueOf(chunk, copy)]));
  const reports = new Map<string, SealReport>();
  for (const [{ store, note }, { held, applied, voids }] of queues) {
    reports.set(store.id, { chunk, epoch: note.epoch, state: 'member', held, applied, voids: [...voids] });
  }
  const outcome = reconcile({ epoch: copies[0]!.note.epoch, members: [...reports.keys()] }, reports);
  for (const queue of queues.values()) queue.settle(outcome?.verdict);
  return copies.filter(({ store }) => outcome?.sound.has(store.id));
}

function queueOf(chunk: ChunkId, { store, note }: Copy): WriteQueue {
  return WriteQueue.recover(new StoreQueue(store, chunk), note.epoch, store.chunk(chunk));
}
