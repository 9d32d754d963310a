// A snapshot that is copied to a server starts from a relative that is there, so that they share space there too.
import { indexOf, volumeOf } from '../base/geometry.js';
import type { ChunkStore } from '../store/api.js';
import type { Replicas, StoredReplica } from './replicas.js';

/** How long a snapshot waits for its volume to be sent to the same server, and then for that copy to be made. */
const VOLUME_SENT_MS = 1500;
const VOLUME_COPIED_MS = 30_000;

export type Kin = Pick<Replicas, 'all' | 'complete'>;

/** Volumes come first. Snapshots follow, newest first, so that each finds the next one in its history in place. */
export function copyingOrder(a: StoredReplica, b: StoredReplica): number {
  const rank = ({ note, chunk }: StoredReplica): number => (note?.snapshotOf === undefined ? -Infinity : -chunk);
  return rank(a) === rank(b) ? 0 : rank(a) - rank(b);
}

/** The other copies of a snapshot's chunk and of its volume's, if it has nothing yet to start from. */
function kinOf(joiner: StoredReplica, replicas: Kin): StoredReplica[] | undefined {
  const { snapshotOf, since, redo } = joiner.note!;
  if (snapshotOf === undefined || since > 0 || redo.length > 0) return undefined;
  return replicas
    .all()
    .filter(
      ({ chunk, note }) =>
        chunk !== joiner.chunk &&
        indexOf(chunk) === indexOf(joiner.chunk) &&
        (note?.snapshotOf ?? volumeOf(chunk)) === snapshotOf,
    );
}

/** A volume takes writes while it is copied, so it cannot start from a snapshot. The snapshot has to come second. */
export function awaitsVolume(joiner: StoredReplica, replicas: Kin, waitedMs: number): boolean {
  const kin = waitedMs < VOLUME_COPIED_MS ? kinOf(joiner, replicas) : undefined;
  if (!kin || kin.some(({ whole }) => whole)) return false;
  return (
    !replicas.complete ||
    waitedMs < VOLUME_SENT_MS ||
    kin.some(({ note }) => note?.role === 'joiner' && note.snapshotOf === undefined)
  );
}

/**
 * A volume and its snapshots are points in one history, and a note's `base` says which. Two of them differ only in
 * blocks that one or the other has stamped after the earlier point.
 */
export function seedFromKin(store: ChunkStore, joiner: StoredReplica, replicas: Kin): void {
  const { base, chunkBytes } = joiner.note!;
  const distance = ({ note }: StoredReplica): number => Math.abs(note!.base - base) + (note!.snapshotOf ? 0 : 0.5);
  const [nearest] = (kinOf(joiner, replicas) ?? [])
    .filter(({ whole }) => whole)
    .sort((a, b) => distance(a) - distance(b));
  if (!nearest) return;
  const common = Math.min(base, nearest.note!.base);
  const differing = store
    .changedExtents(nearest.chunk, common)
    .map(({ offset, length }) => ({ offset, length: Math.min(length, chunkBytes - offset) }))
    .filter(({ length }) => length > 0);
  joiner.seed(nearest.chunk, common, differing);
}
