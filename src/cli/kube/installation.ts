import type { V1Pod } from '@kubernetes/client-node';
import { GROUP, type StorageCluster, VERSION } from '../../operator/schema.js';
import { type Kube, listOf } from './config.js';

/** Only the operator writes a status, so a resource that someone has put in another namespace is never taken for it. */
export async function findInstallation(kube: Kube): Promise<StorageCluster | undefined> {
  const all = await listOf<StorageCluster>(kube, `/apis/${GROUP}/${VERSION}/storageclusters`);
  const isStray = ({ status }: StorageCluster): boolean =>
    status?.conditions?.some(({ reason }) => reason === 'WrongNamespace' || reason === 'Duplicate') ?? false;
  const age = ({ metadata }: StorageCluster): number => new Date(metadata.creationTimestamp).getTime();
  const candidates = all.filter((it) => !isStray(it)).sort((a, b) => age(a) - age(b));
  return candidates.find(({ status }) => status?.conditions) ?? candidates[0];
}

export function podsOf(kube: Kube, namespace: string, component?: string): Promise<V1Pod[]> {
  const selector = `app.kubernetes.io/name=ashlar${component ? `,app.kubernetes.io/component=${component}` : ''}`;
  return listOf<V1Pod>(kube, `/api/v1/namespaces/${namespace}/pods?labelSelector=${encodeURIComponent(selector)}`);
}

export const isRunning = ({ metadata, status }: V1Pod): boolean =>
  !metadata?.deletionTimestamp && status?.containerStatuses?.[0]?.state?.running !== undefined;
