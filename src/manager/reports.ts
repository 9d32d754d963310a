import type { ClusterStatus, VolumeInfo, VolumeSpec } from '../admin/api.js';
import { healthOf } from '../protocol/layout/health.js';
import { rulesOf, type ServerId } from '../protocol/layout/layout.js';
import type { Volume } from '../protocol/layout/records.js';
import type { ClusterState } from '../protocol/layout/state.js';
import type { Context } from './context.js';
import type { Gateways } from './gateways.js';
import type { Servers } from './servers.js';

export function specOf(volume: VolumeSpec): VolumeSpec {
  const { name, sizeBytes, writeQuorum, dissemination, failureDomain, ioDeadlineMs } = volume;
  return { name, sizeBytes, ...rulesOf(volume), writeQuorum, dissemination, failureDomain, ioDeadlineMs };
}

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
  return {
    ...specOf(volume),
    id: volume.id,
    health: healthOf(state, volume),
    allocatedBytes,
    initialised: volume.initialised,
    publishedTo: volume.publishedTo,
    attachedTo: gateways.usersOf(volume).join(','),
    placement: [...rows.values()].sort((a, b) => a.server.localeCompare(b.server, 'en', { numeric: true })),
  };
}

export function clusterStatus(context: Context, servers: Servers, gateways: Gateways): ClusterStatus {
  const { state, managers } = context;
  const view = context.view();
  const volumes = { total: state.volumes.size, healthy: 0, degraded: 0, unavailable: 0 };
  for (const volume of state.volumes.values()) volumes[healthOf(state, volume)]++;
  const all = [...state.servers.values()];
  const whole =
    view?.length === managers.length &&
    all.every(({ id, draining }) => state.isUp(id) || (draining && state.chunksOf(id).size === 0));
  return {
    clusterId: state.cluster,
    health: volumes.unavailable > 0 ? 'unavailable' : volumes.degraded > 0 || !whole ? 'degraded' : 'healthy',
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
    volumes: { total: volumes.total, degraded: volumes.degraded, unavailable: volumes.unavailable },
    resyncingChunks: state.joining().length,
  };
}
