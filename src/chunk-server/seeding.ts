// A snapshot that is copied to a server starts from a relative that is there, so that they share space there too.
import { indexOf, volumeOf } from '../base/geometry.js';
import type { ChunkStore } from '../store/api.js';
import type { StoredReplica } from './replicas.js';

/** Volumes come first. Snapshots follow, newest first, so that each finds the next one in its history in place. */
export function copyingOrder(a: StoredReplica, b: StoredReplica): number {
  const rank = ({ note, chunk }: StoredReplica): number => (note?.snapshotOf === undefined ? -Infinity : -chunk);
  return rank(a) === rank(b) ? 0 : rank(a) - rank(b);
}

/**
 * A volume and its snapshots are points in one history, and a note's `base` says which. Two of them differ only in
 * blocks that one or the other has stamped after the earlier point.
 */
export function seedFromKin(store: ChunkStore, joiner: StoredReplica, replicas: () => StoredReplica[]): void {
  const { snapshotOf, base, since, redo, chunkBytes } = joiner.note!;
  if (snapshotOf === undefined || since > 0 || redo.length > 0) return;
  const distance = ({ note }: StoredReplica): number => Math.abs(note!.base - base) + (note!.snapshotOf ? 0 : 0.5);
  const [nearest] = replicas()
    .filter(
      ({ chunk, note }) =>
        indexOf(chunk) === indexOf(joiner.chunk) && (note?.snapshotOf ?? volumeOf(chunk)) === snapshotOf,
    )
    .filter((relative) => relative !== joiner && relative.whole)
    .sort((a, b) => distance(a) - distance(b));
  if (!nearest) return;
  const common = Math.min(base, nearest.note!.base);
  const differing = store
    .changedExtents(nearest.chunk, common)
    .map(({ offset, length }) => ({ offset, length: Math.min(length, chunkBytes - offset) }))
    .filter(({ length }) => length > 0);
  joiner.seed(nearest.chunk, common, differing);
}
