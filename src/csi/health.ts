import type { VolumeInfo } from '../admin/api.js';
import type { VolumeCondition } from '../generated/csi/v1/VolumeCondition.js';

export interface Trouble {
  status: 'DEGRADED' | 'INACCESSIBLE';
  /** Programs match on it, so it never changes. */
  reason: string;
  message: string;
}

/** What is wrong with a volume on every node. */
export function troublesOf({ name, health }: VolumeInfo): Trouble[] {
  if (health === 'healthy') return [];
  const advice = `see "ashlar volume show ${name}"`;
  return health === 'degraded'
    ? [{ status: 'DEGRADED', reason: 'ReplicasMissing', message: `some replicas are not current: ${advice}` }]
    : [
        {
          status: 'INACCESSIBLE',
          reason: 'TooFewReplicas',
          message: `too few replicas are current for I/O: ${advice}`,
        },
      ];
}

export const conditionOf = (troubles: Trouble[]): VolumeCondition => ({
  abnormal: troubles.length > 0,
  message: troubles.map(({ message }) => message).join('; ') || 'the volume is healthy',
});
