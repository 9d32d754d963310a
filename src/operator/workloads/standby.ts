import type { V1Deployment } from '@kubernetes/client-node';
import { CSI_DRIVER } from './names.js';

/** The Lease that Kubernetes' attacher sidecar elects its leader by. Its holder is a pod's name. */
export const ATTACHER_LEASE = `external-attacher-leader-${CSI_DRIVER.replaceAll('.', '-')}`;

/** Gives the CSI controller a second pod on another node, since no volume can leave a dead node without one. */
export function withStandby(controller: V1Deployment, nodes: number): V1Deployment {
  const spec = controller.spec!;
  const pod = spec.template.spec!;
  spec.replicas = nodes > 1 ? 2 : 1;
  spec.strategy = { type: 'RollingUpdate', rollingUpdate: { maxSurge: 1, maxUnavailable: 0 } };
  pod.topologySpreadConstraints = [
    {
      topologyKey: 'kubernetes.io/hostname',
      maxSkew: 1,
      whenUnsatisfiable: 'DoNotSchedule',
      nodeTaintsPolicy: 'Honor',
      labelSelector: spec.selector,
      matchLabelKeys: ['pod-template-hash'],
    },
  ];
  // So that there is soon a new standby.
  const leaves = ['not-ready', 'unreachable'].map((trouble) => ({
    key: `node.kubernetes.io/${trouble}`,
    operator: 'Exists',
    effect: 'NoExecute',
    tolerationSeconds: 10,
  }));
  pod.tolerations = [...(pod.tolerations ?? []), ...leaves];
  // The Lease stays long, so that a slow API server ends no leader. A failover frees it, and this is how soon it is taken.
  pod.containers.find(({ name }) => name === 'csi-attacher')!.args!.push('--leader-election-retry-period=1s');
  return controller;
}
