// How much copying is left. A joiner knows only where it is, and a member what lies ahead, so the managers ask both.
import type { ChunkId } from '../base/geometry.js';
import type { CopyPosition } from '../protocol/layout/messages.js';
import { runsRounds } from '../protocol/rounds/members.js';
import type { ChunkStore } from '../store/api.js';
import type { Copier } from './copier.js';
import type { StoredReplica } from './replicas.js';

/** Rounds keep no position, but copy in order, so what a joiner holds stands in for one. */
export const positionsOf = (store: ChunkStore, copier: Copier, replicas: StoredReplica[]): CopyPosition[] =>
  replicas
    .filter(({ copying }) => copying)
    .map((replica) =>
      runsRounds(replica.note!.rules)
        ? [replica.chunk, 0, store.chunk(replica.chunk)?.allocatedBytes ?? 0]
        : copier.positionOf(replica),
    );

/** An estimate from whole extents, which reads nothing from the disk. */
export function bytesAhead(store: ChunkStore, [chunk, since, from]: CopyPosition): [ChunkId, number] {
  const allocated = store.chunk(chunk)?.allocatedBytes;
  if (!allocated) return [chunk, 0];
  let [changed, ahead] = [0, 0];
  for (const { offset, length } of store.changedExtents(chunk, since)) {
    changed += length;
    ahead += Math.max(0, Math.min(length, offset + length - from));
  }
  return [chunk, Math.round(ahead * Math.min(1, allocated / Math.max(1, changed)))];
}
