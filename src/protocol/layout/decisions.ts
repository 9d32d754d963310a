// The commands that take chunks to their next epochs. Each returns the chunks that may now need another.
import { chunkId, indexOf, volumeOf, type ChunkId } from '../../base/geometry.js';
import { mark } from '../../base/marks.js';
import { holders, type Layout } from './layout.js';
import { isUnborn, type Change, type CommandOf, type Volume } from './records.js';
import { chunksIn, type ClusterState } from './state.js';
import { newborn } from './volumes.js';

/** The most snapshots and clones that one cut makes. Each adds to the messages that carry the source's layouts. */
const FORKS_PER_CUT = 4;

/** The snapshots and clones that wait for a cut of the volume. */
export const unbornOf = (state: ClusterState, source: number): Volume[] =>
  [...(state.forming.get(source) ?? [])].filter(isUnborn);

export function decide(state: ClusterState, { changes }: CommandOf<'decide'>): ChunkId[] {
  return changes.flatMap((change) => (holds(state, change) ? enact(state, change) : []));
}

/**
 * Ends the epochs of all of a volume's chunks at one point in the log, and forks them there. No chunk has taken a
 * write since its seal, so the forks have every write that was acknowledged, and none that came after one they lack.
 */
export function cut(state: ClusterState, { source: id, id: attempt, changes: part }: CommandOf<'cut'>): ChunkId[] {
  const source = state.volumes.get(id);
  if (!source) return [];
  const changes = [...(source.cut?.id === attempt ? source.cut.changes : []), ...part];
  source.cut = { id: attempt, changes };
  if (changes.length < source.layouts.length) return [];
  delete source.cut;
  const distinct = new Set(changes.map(({ chunk }) => chunk)).size === changes.length;
  if (!distinct || !changes.every((change) => holds(state, change))) return [];
  const changed = changes.flatMap((change) => enact(state, change));
  const forks = unbornOf(state, id).slice(0, FORKS_PER_CUT);
  for (const fork of forks) {
    fork.initialised = source.initialised || source.generation > 0;
    // The data may name the source's writers, so no writer of the fork takes one of their names.
    fork.generation = source.generation;
    for (const change of changes) state.setLayout(fork, indexOf(change.chunk), forked(fork, change));
  }
  return [...changed, ...forks.flatMap(chunksIn)];
}

/** The source's other holders count as away, so that the fork's copies are made where they can share space. */
function forked(fork: Volume, { chunk, layout }: Change): Layout {
  const members = layout.members.slice(0, fork.replicas);
  const away = holders(layout).filter((server) => !members.includes(server));
  return {
    ...newborn(members, fork),
    away: away.slice(0, fork.replicas - members.length),
    base: layout.base,
    parent: { chunk, epoch: layout.epoch },
  };
}

function holds(state: ClusterState, { chunk, layout, silent }: Change): boolean {
  const old = state.layout(chunk);
  if (!old) return false;
  if (old.epoch + 1 === layout.epoch && silent.every((id) => state.isDown(id)) && state.knowsAll(holders(layout)))
    return true;
  mark('layout.decision-outdated');
  return false;
}

function enact(state: ClusterState, { chunk, layout }: Change): ChunkId[] {
  const [volume, index] = [state.volumes.get(volumeOf(chunk))!, indexOf(chunk)];
  const old = volume.layouts[index]!;
  const staying = holders(layout);
  delete volume.cut;
  state.setLayout(volume, index, layout);
  state.revise(holders(old).filter((id) => !staying.includes(id)));
  const moved = old.joiners.length > 0 && layout.joiners.length === 0;
  const followers = moved ? [...state.snapshotsOf(volume.id)].filter(({ layouts }) => index < layouts.length) : [];
  return [chunk, ...followers.map(({ id }) => chunkId(id, index))];
}
