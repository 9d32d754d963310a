// The pods on a node, and which of them use what.
import type { V1PersistentVolume, V1PersistentVolumeClaim, V1Pod, V1Volume } from '@kubernetes/client-node';
import { type KubeApi, unlessMissing } from '../kube/api.js';
import { FAILOVER_TAINT, tolerates } from '../nodes.js';
import { CSI_DRIVER } from '../workloads/names.js';

/** A pod that uses Ashlar. */
export interface Resident {
  pod: V1Pod;
  /** Its volumes that are Ashlar's. */
  volumes: string[];
  /** Why it may not be moved, whatever state those are in. */
  obstacle?: string;
}

/** Kinds of volume that no two nodes can both write. */
const LOCAL = ['configMap', 'secret', 'projected', 'downwardAPI', 'emptyDir', 'hostPath', 'image', 'csi'];

const claimOf = (pod: V1Pod, { name, persistentVolumeClaim, ephemeral }: V1Volume): string | undefined =>
  ephemeral ? `${pod.metadata!.name}-${name}` : persistentVolumeClaim?.claimName;

/** `bound` gives the PersistentVolume of a claim in the pod's namespace. */
export function residentOf(
  pod: V1Pod,
  controllers: string[],
  bound: (claim: string) => V1PersistentVolume | undefined,
): Resident {
  const owner = pod.metadata?.ownerReferences?.find(({ controller }) => controller)?.kind;
  const obstacles: string[] = [];
  if (!owner) obstacles.push('no controller would recreate it');
  else if (!controllers.includes(owner)) obstacles.push(`its owner, a ${owner}, is not in spec.failover.controllers`);
  if (pod.spec?.tolerations?.some((toleration) => tolerates(toleration, FAILOVER_TAINT))) {
    obstacles.push(`it tolerates ${FAILOVER_TAINT.key}, and could be scheduled there again`);
  }
  const volumes: string[] = [];
  for (const volume of pod.spec?.volumes ?? []) {
    const claim = claimOf(pod, volume);
    const { csi, accessModes = [] } = (claim && bound(claim)?.spec) || {};
    if (csi?.driver === CSI_DRIVER) {
      volumes.push(csi.volumeHandle);
      if (accessModes.some((mode) => mode.endsWith('Many')))
        obstacles.push(`its volume ${volume.name} is not exclusive`);
    } else if (!LOCAL.some((kind) => kind in volume)) {
      obstacles.push(`its volume ${volume.name} is not Ashlar's, and cannot be fenced`);
    }
  }
  return { pod, volumes, obstacle: obstacles[0] };
}

/** Asked for only when a node is in doubt, so that the operator need not watch every pod and claim. */
export async function residentsOn(api: KubeApi, node: string, controllers: string[]): Promise<Resident[]> {
  const { items } = await api.get<{ items: V1Pod[] }>(`/api/v1/pods?fieldSelector=spec.nodeName%3D${node}`);
  const living = items.filter(
    ({ metadata, status }) =>
      metadata?.deletionGracePeriodSeconds !== 0 && !/Succeeded|Failed/.test(status?.phase ?? ''),
  );
  async function resolve(pod: V1Pod): Promise<Resident> {
    const bound = new Map<string, V1PersistentVolume | undefined>();
    for (const claim of (pod.spec?.volumes ?? []).flatMap((volume) => claimOf(pod, volume) ?? [])) {
      const path = `/api/v1/namespaces/${pod.metadata!.namespace}/persistentvolumeclaims/${encodeURIComponent(claim)}`;
      const name = (await unlessMissing(api.get<V1PersistentVolumeClaim>(path)))?.spec?.volumeName;
      if (name) bound.set(claim, await unlessMissing(api.get(`/api/v1/persistentvolumes/${encodeURIComponent(name)}`)));
    }
    return residentOf(pod, controllers, (claim) => bound.get(claim));
  }
  return (await Promise.all(living.map(resolve))).filter(({ volumes }) => volumes.length > 0);
}
