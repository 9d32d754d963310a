import { CHART, NAMESPACE } from '../kubernetes/scenarios/ashlar.js';

export const KUBELET_DIR = '/var/lib/k0s/kubelet';

/** With a rebuild soon enough to be waited for. */
export function installRelease(lab) {
  const values = `--set=storageCluster.spec.kubeletDir=${lab.kubeletDir},storageCluster.spec.rebuildAfter=45s`;
  return lab.helm('install', 'ashlar', CHART, NAMESPACE, '--create-namespace', values);
}
