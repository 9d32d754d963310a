import type { Repairs } from '../../admin/api.js';
import { volumeOf, type ChunkId } from '../../base/geometry.js';
import { writeSet, type ServerId } from '../../protocol/layout/layout.js';
import type { ClusterState } from '../../protocol/layout/state.js';
import type { Copying } from '../surveys.js';
import { catchUp, type Desk } from './desk.js';

function chunksInDoubt(state: ClusterState): Set<ChunkId> {
  const chunks = new Set(state.unsettled);
  for (const { id, draining } of state.servers.values()) {
    if (draining || !state.isUp(id)) for (const chunk of state.chunksOf(id)) chunks.add(chunk);
  }
  return chunks;
}

/** Sorts the chunks that lack a copy by what they wait for, as the planner will find them. */
export async function repairs(desk: Desk): Promise<Repairs> {
  await catchUp(desk);
  const { context, servers, surveys } = desk;
  const { state } = context;
  const placement = desk.placement();
  const takers = [...state.servers.values()].filter((server) => placement.canTake(server));
  const isUp = (server: ServerId): boolean => state.isUp(server);
  const stays = (server: ServerId): boolean => !state.servers.get(server)?.draining;
  const counts = { copyingChunks: 0, waitingChunks: 0, strandedChunks: 0 };
  const copies: Copying[] = [];

  for (const chunk of chunksInDoubt(state)) {
    const [volume, layout] = [state.volumes.get(volumeOf(chunk))!, state.layout(chunk)!];
    if (layout.epoch === 0 || layout.parent) continue;
    const source = layout.members.find(isUp);
    const joiners = layout.joiners.map(({ server }) => server).filter(isUp);
    const kept = writeSet(layout).filter((server) => isUp(server) && stays(server));
    const absent = [...layout.members, ...layout.away].filter((server) => !isUp(server) && stays(server));
    if (source && joiners.length > 0) {
      counts.copyingChunks++;
      copies.push(...joiners.map((joiner) => ({ chunk, source, joiner })));
    } else if (kept.length >= volume.replicas) continue;
    else if (!source || !takers.some(({ id }) => placement.fits(id, kept, volume))) counts.strandedChunks++;
    else if (absent.some((server) => !servers.isGivenUp(server))) counts.waitingChunks++;
    else {
      counts.copyingChunks++;
      copies.push({ chunk, source });
    }
  }

  const absentServers = [...state.servers.values()]
    .filter(({ id }) => !isUp(id) && state.chunksOf(id).size > 0)
    .map(({ id, name }) => ({ name, ...servers.absence(id) }));
  return { ...counts, remainingBytes: await surveys.backlog(copies), absentServers };
}
