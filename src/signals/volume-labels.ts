import type { Labels } from './observed.js';

/** Not `namespace`: Prometheus gives that name to the namespace of the pod that it scrapes. */
export const VOLUME_LABELS = ['volume', 'pvc', 'pvc_namespace'];

export interface Named {
  name: string;
  claim?: { namespace: string; name: string };
}

export const volumeLabels = ({ name: volume, claim }: Named): Labels =>
  claim ? { volume, pvc: claim.name, pvc_namespace: claim.namespace } : { volume };
