import { volumeOf, type ChunkId } from '../base/geometry.js';
import { holders, writeSet, type Assignment, type ServerId } from '../protocol/layout/layout.js';
import type { ClusterState } from '../protocol/layout/state.js';
import type { MessageOf } from '../protocol/wire.js';
import { addressesOf } from './context.js';

type Known = readonly [chunk: ChunkId, epoch: number, ...rest: unknown[]];

/** The layouts that are newer than the asker's. */
export const newerThan = (state: ClusterState, known: readonly Known[]): Assignment[] =>
  known.flatMap(([chunk, epoch]) => {
    const assignment = state.assignment(chunk);
    return assignment && assignment.layout.epoch > epoch ? [assignment] : [];
  });

export const serversOf = (assignments: Assignment[]): Set<ServerId> =>
  new Set(assignments.flatMap(({ layout }) => writeSet(layout)));

/**
 * What a server must do about the copies it holds. A copy is dropped only on a record: its volume was deleted, or the
 * chunk has all its members elsewhere. A manager that is behind knows less, so it only says less.
 */
export function updatesFor(
  state: ClusterState,
  server: ServerId,
  known: readonly Known[],
): Omit<MessageOf<'open'>, 'type'> {
  const drops: [ChunkId, number][] = [];
  for (const [chunk, epoch] of known) {
    const volume = state.volumes.get(volumeOf(chunk));
    const layout = state.layout(chunk);
    if (state.wasDeleted(volumeOf(chunk))) {
      drops.push([chunk, Number.MAX_SAFE_INTEGER]);
    } else if (volume && layout && layout.epoch >= epoch && layout.members.length >= volume.replicas) {
      if (!holders(layout).includes(server)) drops.push([chunk, layout.epoch]);
    }
  }
  const assignments = newerThan(state, known);
  return { assignments, drops, addresses: addressesOf(state, serversOf(assignments)) };
}

export function layoutsMessage(state: ClusterState, assignments: Assignment[]): MessageOf<'layouts'> {
  const servers = serversOf(assignments);
  const nodes = Object.fromEntries([...servers].map((id) => [id, state.servers.get(id)?.node ?? '']));
  return { type: 'layouts', assignments, addresses: addressesOf(state, servers), nodes };
}
