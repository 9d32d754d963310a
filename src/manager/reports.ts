import type { ClusterStatus, SnapshotInfo, Source, VolumeInfo } from '../admin/api.js';
import { healthOf } from '../protocol/layout/health.js';
import type { ServerId } from '../protocol/layout/layout.js';
import { isSnapshot, type Volume } from '../protocol/layout/records.js';
import type { ClusterState } from '../protocol/layout/state.js';
import { specOf } from '../protocol/layout/volumes.js';
import type { Context } from './context.js';
import type { Gateways } from './gateways.js';
import type { Servers } from './servers.js';

export const sourceOf = ({ origin }: Volume): Source => ({
  fromSnapshot: origin?.snapshot ? origin.name : '',
  fromVolume: origin && !origin.snapshot ? origin.name : '',
});

export const snapshotInfo = (state: ClusterState, snapshot: Volume): SnapshotInfo => ({
  ...specOf(snapshot),
  volume: snapshot.origin!.name,
  createdAt: snapshot.takenAt!,
  ready: snapshot.forming === 0,
  health: healthOf(state, snapshot),
});

export function volumeInfo(
  state: ClusterState,
  gateways: Gateways,
  volume: Volume,
  allocatedBytes: number,
): VolumeInfo {
  const rows = new Map<ServerId, VolumeInfo['placement'][number]>();
  const row = (id: ServerId): VolumeInfo['placement'][number] => {
    const { name = id, node = '' } = state.servers.get(id) ?? {};
    if (!rows.has(id)) rows.set(id, { server: name, node, current: 0, resyncing: 0, stale: 0 });
    return rows.get(id)!;
  };
  for (const { members, joiners, away } of volume.layouts) {
    for (const id of members) row(id).current++;
    for (const { server } of joiners) row(server).resyncing++;
    for (const id of away) row(id).stale++;
  }
  const attached = volume.attachments.map(({ generation }) => generation);
  return {
    ...specOf(volume),
    id: volume.id,
    claim: volume.claim ?? null,
    health: healthOf(state, volume),
    allocatedBytes,
    initialised: volume.initialised,
    ...sourceOf(volume),
    publications: volume.publications.map((publication) => ({ ...publication })),
    fencing: volume.layouts.some(({ writers }) => writers.some((writer) => !attached.includes(writer))),
    attachedTo: gateways.usersOf(volume).join(','),
    placement: [...rows.values()].sort((a, b) => a.server.localeCompare(b.server, 'en', { numeric: true })),
  };
}

export function clusterStatus(context: Context, servers: Servers, gateways: Gateways): ClusterStatus {
  const { state, managers } = context;
  const view = context.view();
  const volumes = { total: 0, degraded: 0, unavailable: 0 };
  const snapshots = { ...volumes };
  for (const volume of state.volumes.values()) {
    const [counts, health] = [isSnapshot(volume) ? snapshots : volumes, healthOf(state, volume)];
    counts.total++;
    if (health !== 'healthy') counts[health]++;
  }
  const impaired = volumes.degraded + snapshots.degraded + snapshots.unavailable > 0;
  const all = [...state.servers.values()];
  const whole =
    view?.length === managers.length &&
    all.every(({ id, draining }) => state.isUp(id) || (draining && state.chunksOf(id).size === 0));
  return {
    clusterId: state.cluster,
    health: volumes.unavailable > 0 ? 'unavailable' : impaired || !whole ? 'degraded' : 'healthy',
    majority: view !== undefined,
    managers: managers.map((address, id) => ({ id, address, inView: view?.includes(id) ?? false })),
    servers: all
      .map(({ id, name, node, address, draining, capacityBytes }) => ({
        id,
        name,
        node,
        address,
        state: state.isUp(id) ? ('up' as const) : ('down' as const),
        draining,
        chunks: state.chunksOf(id).size,
        capacityBytes,
        usedBytes: servers.usedBytes(id),
      }))
      .sort((a, b) => a.name.localeCompare(b.name, 'en', { numeric: true })),
    gateways: gateways.list(),
    volumes,
    snapshots,
    resyncingChunks: state.joining().length,
  };
}
