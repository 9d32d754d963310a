import type { Health } from '../../admin/api.js';
import type { Volume } from './records.js';
import type { ClusterState } from './state.js';

/** A volume is unavailable while some chunk takes no writes, and degraded while some chunk lacks a current copy. */
export function healthOf(state: ClusterState, volume: Volume): Health {
  let health: Health = 'healthy';
  for (const { epoch, members, minReplicas } of volume.layouts) {
    // A chunk that has yet to be forked has no data to lose.
    if (epoch === 0) continue;
    const up = members.filter((server) => state.isUp(server)).length;
    if (up < minReplicas) return 'unavailable';
    if (up < volume.replicas) health = 'degraded';
  }
  return health;
}
