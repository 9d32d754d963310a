import { indexOf, volumeOf, type ChunkId } from '../../base/geometry.js';
import { mark } from '../../base/marks.js';
import { holders, type Layout, type ServerId } from './layout.js';
import type { Attachment, Change, Command, Volume } from './records.js';
import { attachmentAt, chunksIn, seatsOf, type ClusterState } from './state.js';

type Of<T extends Command['type']> = Extract<Command, { type: T }>;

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
    case 'decide':
      return command.changes.filter((change) => decide(state, change)).map(({ chunk }) => chunk);
    case 'resize':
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

function register(state: ClusterState, { server: facts }: Of<'register'>): Iterable<ChunkId> {
  if (state.removed.has(facts.id)) return [];
  const known = state.servers.get(facts.id);
  const term = known?.state === 'up' ? known.term : state.nextTerm++;
  const { draining = false, revision = 0 } = known ?? {};
  state.servers.set(facts.id, { ...facts, state: 'up', term, lapsedAt: [], draining, revision });
  return state.chunksOf(facts.id);
}

function changeServer(state: ClusterState, command: Of<'suspect' | 'lapsed' | 'drain' | 'remove'>): Iterable<ChunkId> {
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

const newborn = (members: ServerId[], sizeBytes: number): Layout => ({
  epoch: 1,
  generation: 0,
  writers: [],
  base: 0,
  verdicts: [],
  sizeBytes,
  members,
  joiners: [],
  away: [],
});

const allKnown = (state: ClusterState, servers: ServerId[]): boolean => servers.every((id) => state.servers.has(id));

function create(state: ClusterState, { spec, chunkBytes, placement }: Of<'create'>): ChunkId[] {
  if (state.named(spec.name) || !allKnown(state, placement.flat())) return [];
  const layouts = placement.map((members) => newborn(members, spec.sizeBytes));
  const volume = {
    ...spec,
    id: state.nextVolume++,
    chunkBytes,
    initialised: false,
    publishedTo: '',
    generation: 0,
    attachments: [],
    layouts,
  };
  state.addVolume(volume);
  return chunksIn(volume);
}

/** Returns whether the volume's layouts must follow. */
function changeVolume(state: ClusterState, volume: Volume, command: Extract<Command, { volume: number }>): boolean {
  switch (command.type) {
    case 'resize':
      if (command.sizeBytes <= volume.sizeBytes || command.firstChunk !== volume.layouts.length) return false;
      if (!allKnown(state, command.placement.flat())) return false;
      volume.sizeBytes = command.sizeBytes;
      for (const members of command.placement) {
        state.setLayout(volume, volume.layouts.length, newborn(members, volume.sizeBytes));
      }
      return true;
    case 'delete':
      if (volume.publishedTo || volume.generation !== command.generation) return false;
      revise(state, new Set(volume.layouts.flatMap(holders)));
      state.deleteVolume(volume);
      return false;
    case 'publish':
      if (volume.publishedTo) return false;
      volume.publishedTo = command.node;
      return fence(volume, ({ node }) => node !== command.node);
    case 'unpublish':
      if (!volume.publishedTo || (command.node && command.node !== volume.publishedTo)) return false;
      volume.publishedTo = '';
      return fence(volume, () => true);
    case 'initialise':
      volume.initialised = true;
      return false;
    case 'claim':
      return claim(volume, command);
  }
}

function claim(volume: Volume, { generation: seen, node, session, ousts }: Of<'claim'>): boolean {
  if (volume.generation !== seen || (volume.publishedTo || node) !== node) return false;
  const others = volume.attachments.filter((other) => other.node !== node && !ousts.includes(other.node));
  if (others.length >= seatsOf(volume)) return false;
  const generation = ++volume.generation;
  const since = attachmentAt(volume, node)?.since ?? generation;
  volume.attachments = [...others, { node, session, generation, since }];
  return true;
}

function fence(volume: Volume, ends: (attachment: Attachment) => boolean): boolean {
  if (!volume.attachments.some(ends)) return false;
  volume.generation++;
  volume.attachments = volume.attachments.filter((attachment) => !ends(attachment));
  return true;
}

function decide(state: ClusterState, { chunk, layout, silent }: Change): boolean {
  const volume = state.volumes.get(volumeOf(chunk));
  const old = state.layout(chunk);
  if (!volume || !old) return false;
  const staying = holders(layout);
  if (old.epoch + 1 !== layout.epoch || !silent.every((id) => state.isDown(id)) || !allKnown(state, staying)) {
    mark('layout.decision-outdated');
    return false;
  }
  state.setLayout(volume, indexOf(chunk), layout);
  revise(
    state,
    holders(old).filter((id) => !staying.includes(id)),
  );
  return true;
}

function revise(state: ClusterState, ids: Iterable<ServerId>): void {
  for (const id of ids) {
    const server = state.servers.get(id);
    if (server) server.revision++;
  }
}
