import type { Health } from '../admin/api.js';
import { healthOf } from '../protocol/layout/health.js';
import { isSnapshot, type Volume } from '../protocol/layout/records.js';
import type { ClusterState } from '../protocol/layout/state.js';

/** The most volumes that get series of their own from a manager. */
export const MAX_LISTED = 1000;

export interface Listed {
  volume: Volume;
  health: Health;
  /** Of the chunk that has the fewest on servers that are up. */
  currentReplicas: number;
  resyncingChunks: number;
}

export interface Census {
  volumes: Record<Health, number>;
  snapshots: Record<Health, number>;
  /** The unavailable volumes first, then the degraded, the attached and the rest. Each group is in order of age. */
  listed: Listed[];
}

/** Counts every volume in one pass, and describes those that matter most. */
export function takeCensus(state: ClusterState): Census {
  const volumes = { healthy: 0, degraded: 0, unavailable: 0 };
  const snapshots = { ...volumes };
  const groups: Record<Health | 'attached', Volume[]> = { unavailable: [], degraded: [], attached: [], healthy: [] };
  for (const volume of state.volumes.values()) {
    const health = healthOf(state, volume);
    (isSnapshot(volume) ? snapshots : volumes)[health]++;
    const group = groups[health === 'healthy' && volume.attachments.length > 0 ? 'attached' : health];
    if (!isSnapshot(volume) && group.length < MAX_LISTED) group.push(volume);
  }
  const chosen = Object.values(groups).flat().slice(0, MAX_LISTED);
  return { volumes, snapshots, listed: chosen.map((volume) => describe(state, volume)) };
}

function describe(state: ClusterState, volume: Volume): Listed {
  let [currentReplicas, resyncingChunks] = [volume.replicas, 0];
  for (const { epoch, members, joiners } of volume.layouts) {
    if (epoch > 0) currentReplicas = Math.min(currentReplicas, members.filter((server) => state.isUp(server)).length);
    if (joiners.length > 0) resyncingChunks++;
  }
  return { volume, health: healthOf(state, volume), currentReplicas, resyncingChunks };
}
