import type { ChunkId } from '../../base/geometry.js';
import { claim, publish, unpublish } from './attachments.js';
import { cut, decide } from './decisions.js';
import type { Command, CommandOf, Volume } from './records.js';
import { chunksIn, type ClusterState } from './state.js';
import { clone, create, remove, resize, setRedundancy, snapshot } from './volumes.js';

/**
 * The state machine's one transition function. A command whose premise no longer holds does nothing, and its proposer
 * reads the outcome from the state. Returns the chunks that may now need a new epoch.
 */
export function apply(state: ClusterState, command: Command): Iterable<ChunkId> {
  switch (command.type) {
    case 'found':
      state.cluster ||= command.cluster;
      return [];
    case 'barrier':
      return [];
    case 'node':
      state.nodes.set(command.name, command.labels);
      return [];
    case 'register':
      return register(state, command);
    case 'suspect':
    case 'lapsed':
    case 'drain':
    case 'remove':
      return changeServer(state, command);
    case 'create':
      return create(state, command);
    case 'clone':
      return clone(state, command);
    case 'snapshot':
      return snapshot(state, command);
    case 'decide':
      return decide(state, command);
    case 'cut':
      return cut(state, command);
    case 'resize':
    case 'redundancy':
    case 'delete':
    case 'publish':
    case 'unpublish':
    case 'initialise':
    case 'claim': {
      const volume = state.volumes.get(command.volume);
      return volume && changeVolume(state, volume, command) ? chunksIn(volume) : [];
    }
    default:
      throw new Error(`the log holds a command of type ${(command as Command).type}, which needs a newer Ashlar`);
  }
}

function register(state: ClusterState, { server: facts }: CommandOf<'register'>): Iterable<ChunkId> {
  if (state.removed.has(facts.id)) return [];
  const known = state.servers.get(facts.id);
  const term = known?.state === 'up' ? known.term : state.nextTerm++;
  const { draining = false, revision = 0 } = known ?? {};
  state.servers.set(facts.id, { ...facts, state: 'up', term, lapsedAt: [], draining, revision });
  return state.chunksOf(facts.id);
}

function changeServer(
  state: ClusterState,
  command: CommandOf<'suspect' | 'lapsed' | 'drain' | 'remove'>,
): Iterable<ChunkId> {
  const server = state.servers.get(command.server);
  if (!server) return [];
  switch (command.type) {
    case 'suspect':
      if (server.state === 'up' && server.term === command.term) server.state = 'suspect';
      return [];
    case 'lapsed':
      if (server.state !== 'suspect' || server.term !== command.term) return [];
      if (!server.lapsedAt.includes(command.manager)) server.lapsedAt.push(command.manager);
      if (server.lapsedAt.length < command.majority) return [];
      server.state = 'down';
      return state.chunksOf(server.id);
    case 'drain':
      server.draining = command.draining;
      return [];
    case 'remove':
      // An empty server is in no layout, so its lease allows nothing.
      if (state.chunksOf(server.id).size > 0) return [];
      state.servers.delete(server.id);
      if (command.forGood) state.removed.add(server.id);
      return [];
  }
}

/** Returns whether the volume's layouts must follow. */
function changeVolume(state: ClusterState, volume: Volume, command: Extract<Command, { volume: number }>): boolean {
  switch (command.type) {
    case 'resize':
      return resize(state, volume, command);
    case 'redundancy':
      return setRedundancy(state, volume, command);
    case 'delete':
      remove(state, volume, command);
      return false;
    case 'publish':
      return publish(volume, command);
    case 'unpublish':
      return unpublish(volume, command);
    case 'initialise':
      volume.initialised = true;
      return false;
    case 'claim':
      return claim(volume, command);
  }
}
