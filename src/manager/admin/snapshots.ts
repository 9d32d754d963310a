import type { SnapshotInfo } from '../../admin/api.js';
import { checkName } from '../../admin/spec.js';
import { AshlarError } from '../../base/errors.js';
import { isSnapshot } from '../../protocol/layout/records.js';
import { snapshotInfo } from '../reports.js';
import { awaitCopies, awaitFormed, awaitForming, catchUp, find, lookUp, raced, type Desk } from './desk.js';

/** Every snapshot of a volume keeps its own map of extents in each chunk server's memory. */
const MAX_SNAPSHOTS = 256;

export async function createSnapshot(desk: Desk, volume: string, name: string): Promise<SnapshotInfo> {
  const { state } = desk.context;
  checkName(name, 'snapshot');
  await catchUp(desk);
  if (!state.snapshotNamed(name)) {
    const source = lookUp(desk, volume);
    if (state.snapshotsOf(source.id).size >= MAX_SNAPSHOTS)
      throw new AshlarError('no-space', `a volume has at most ${MAX_SNAPSHOTS} snapshots; delete one of ${volume}`);
    await awaitFormed(desk, source);
    await desk.context.propose({ type: 'snapshot', source: source.id, name, takenAt: Date.now() });
  }
  const { id, origin } = state.snapshotNamed(name) ?? {};
  if (!id || !origin) throw raced(`the snapshot ${name} was being taken`);
  if (origin.name !== volume || (state.named(volume)?.id ?? origin.id) !== origin.id) {
    const of = origin.name === volume ? `an earlier volume named ${volume}` : origin.name;
    throw new AshlarError('exists', `the snapshot ${name} exists, and is of ${of}; choose another name or delete it`);
  }
  await awaitForming(desk, () => !state.volumes.get(id)?.forming);
  return snapshotInfo(state, lookUp(desk, name, 'snapshot'));
}

export async function getSnapshot(desk: Desk, name: string): Promise<SnapshotInfo> {
  return snapshotInfo(desk.context.state, await find(desk, name, 'snapshot'));
}

export async function listSnapshots(desk: Desk): Promise<SnapshotInfo[]> {
  const { state } = desk.context;
  await catchUp(desk);
  return [...state.volumes.values()].filter(isSnapshot).map((snapshot) => snapshotInfo(state, snapshot));
}

export async function deleteSnapshot(desk: Desk, name: string): Promise<void> {
  const snapshot = await find(desk, name, 'snapshot');
  await awaitCopies(desk, snapshot);
  await desk.context.propose({ type: 'delete', volume: snapshot.id, generation: snapshot.generation });
  if (desk.context.state.volumes.has(snapshot.id)) throw raced(`${name} was being deleted`);
}
