import type { Health } from '../../admin/api.js';
import type { Volume } from './records.js';
import type { ClusterState } from './state.js';

/** A volume is unavailable while some chunk takes no writes, and degraded while some chunk lacks a current copy. */
export function healthOf(state: ClusterState, volume: Volume): Health {
  let fewest = Infinity;
  for (const { members } of volume.layouts) {
    fewest = Math.min(fewest, members.filter((server) => state.isUp(server)).length);
  }
  return fewest < volume.minReplicas ? 'unavailable' : fewest < volume.replicas ? 'degraded' : 'healthy';
}
