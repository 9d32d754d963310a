// The commands that make, change and delete volumes and snapshots.
import type { VolumeSpec } from '../../admin/api.js';
import type { ChunkId } from '../../base/geometry.js';
import { holders, rulesOf, type Layout, type ServerId } from './layout.js';
import { isSnapshot, type CommandOf, type Volume } from './records.js';
import { chunksIn, type ClusterState } from './state.js';

export function specOf(volume: VolumeSpec): VolumeSpec {
  const { name, sizeBytes, minReplicas, writeQuorum, dissemination, failureDomain, ioDeadlineMs } = volume;
  return { name, sizeBytes, ...rulesOf(volume), minReplicas, writeQuorum, dissemination, failureDomain, ioDeadlineMs };
}

export const newborn = (members: ServerId[], { sizeBytes, minReplicas }: VolumeSpec): Layout => ({
  epoch: 1,
  generation: 0,
  writers: [],
  nodes: [],
  minReplicas,
  base: 0,
  verdicts: [],
  sizeBytes,
  members,
  joiners: [],
  away: [],
});

function add(
  state: ClusterState,
  spec: VolumeSpec,
  placement: ServerId[][],
  particulars: Pick<Volume, 'chunkBytes' | 'home' | 'claim' | 'takenAt'>,
  source?: Volume,
): Volume {
  const unborn = source?.layouts.map(() => ({ ...newborn([], spec), epoch: 0 })) ?? [];
  const volume: Volume = {
    ...spec,
    ...particulars,
    ...(source && { origin: { id: source.id, name: source.name, snapshot: isSnapshot(source) } }),
    id: state.nextVolume++,
    forming: unborn.length,
    initialised: false,
    publications: [],
    generation: 0,
    attachments: [],
    layouts: [...unborn, ...placement.map((members) => newborn(members, spec))],
  };
  state.addVolume(volume);
  return volume;
}

export function create(state: ClusterState, command: CommandOf<'create'>): ChunkId[] {
  const { spec, chunkBytes, placement, home, claim } = command;
  if (state.named(spec.name) || !state.knowsAll(placement.flat())) return [];
  return chunksIn(add(state, spec, placement, { chunkBytes, home, ...(claim && { claim }) }));
}

export function clone(state: ClusterState, command: CommandOf<'clone'>): ChunkId[] {
  const { source: id, spec, placement, home, claim } = command;
  const source = state.volumes.get(id);
  if (!source || source.forming > 0 || state.named(spec.name) || !state.knowsAll(placement.flat())) return [];
  const { chunkBytes, sizeBytes, layouts } = source;
  if (sizeBytes > spec.sizeBytes || layouts.length + placement.length !== Math.ceil(spec.sizeBytes / chunkBytes))
    return [];
  add(state, spec, placement, { chunkBytes, home, ...(claim && { claim }) }, source);
  return chunksIn(source);
}

export function snapshot(state: ClusterState, { source: id, name, takenAt }: CommandOf<'snapshot'>): ChunkId[] {
  const source = state.volumes.get(id);
  if (!source || source.forming > 0 || state.snapshotNamed(name)) return [];
  add(state, { ...specOf(source), name }, [], { chunkBytes: source.chunkBytes, home: '', takenAt }, source);
  return chunksIn(source);
}

/** Not while a copy of it is forming, since that copy has been given its size. */
export function resize(state: ClusterState, volume: Volume, command: CommandOf<'resize'>): boolean {
  if (command.sizeBytes <= volume.sizeBytes || command.firstChunk !== volume.layouts.length) return false;
  if (!state.knowsAll(command.placement.flat()) || state.forming.has(volume.id)) return false;
  volume.sizeBytes = command.sizeBytes;
  for (const members of command.placement) state.setLayout(volume, volume.layouts.length, newborn(members, volume));
  return true;
}

export function setRedundancy(state: ClusterState, volume: Volume, { redundancy }: CommandOf<'redundancy'>): boolean {
  Object.assign(volume, redundancy);
  volume.layouts.forEach((layout, index) => state.setLayout(volume, index, layout));
  return true;
}

/** Not while a copy of it is forming, since a replica may have yet to make that copy. */
export function remove(state: ClusterState, volume: Volume, { generation }: CommandOf<'delete'>): void {
  if (volume.publications.length > 0 || volume.generation !== generation || state.forming.has(volume.id)) return;
  state.revise(new Set(volume.layouts.flatMap(holders)));
  state.deleteVolume(volume);
}
