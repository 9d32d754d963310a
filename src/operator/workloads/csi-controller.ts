import type { V1Container, V1Deployment } from '@kubernetes/client-node';
import { labelsFor } from './names.js';
import { adminFlag, ashlarContainer, deployment, type Plan } from './pod.js';
import { UNPRIVILEGED } from './privileges.js';

const NAME = 'ashlar-csi-controller';
const SOCKET = '/csi/csi.sock';
const common = { securityContext: UNPRIVILEGED, volumeMounts: [{ name: 'socket', mountPath: '/csi' }] };

export function csiController(plan: Plan): V1Deployment {
  const { options, spec } = plan;
  const sidecar = (name: string, image: string, ...args: string[]): V1Container => ({
    name,
    image,
    imagePullPolicy: options.imagePullPolicy,
    args: [`--csi-address=${SOCKET}`, '--leader-election', '--timeout=60s', '--retry-interval-max=30s', ...args],
    resources: { requests: { cpu: '10m', memory: '32Mi' } },
    ...common,
  });
  const args = ['csi', 'controller', `--endpoint=${SOCKET}`, `--admin=${adminFlag(plan)}`];
  return deployment(plan, NAME, labelsFor('csi-controller'), {
    serviceAccountName: NAME,
    automountServiceAccountToken: true,
    priorityClassName: 'system-cluster-critical',
    // Not those that match every taint, or the pod would stay on a dead node.
    tolerations: spec.tolerations.filter(({ key, effect }) => key || effect === 'NoSchedule'),
    containers: [
      ashlarContainer(plan, 'csi-controller', { args, ...common }),
      // Kubelet applies `fsGroup` only to a volume that names its file system.
      sidecar('csi-provisioner', options.csiProvisionerImage, '--default-fstype=ext4'),
      sidecar('csi-attacher', options.csiAttacherImage),
    ],
    volumes: [{ name: 'socket', emptyDir: {} }],
  });
}
