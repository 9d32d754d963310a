import type { V1Container, V1Deployment } from '@kubernetes/client-node';
import { labelsFor } from './names.js';
import { adminFlag, ashlarContainer, deployment, type Plan } from './pod.js';
import { UNPRIVILEGED } from './privileges.js';

const NAME = 'ashlar-csi-controller';
const SOCKET = '/csi/csi.sock';
const common = { securityContext: UNPRIVILEGED, volumeMounts: [{ name: 'socket', mountPath: '/csi' }] };

const SIDECAR_FLAGS = [
  `--csi-address=${SOCKET}`,
  '--leader-election',
  '--timeout=60s',
  '--retry-interval-max=30s',
  // A claim takes several requests, so the default of five a second would make a hundred claims wait for minutes.
  '--kube-api-qps=50',
  '--kube-api-burst=100',
];

const PROVISIONER_FLAGS = [
  // Kubelet applies `fsGroup` only to a volume that names its file system.
  '--default-fstype=ext4',
  // A volume records its claim's name, for reports and metrics.
  '--extra-create-metadata',
  // The driver is told of the pod's node and no other, or of none while there is no pod.
  '--strict-topology',
  '--immediate-topology=false',
  '--enable-capacity',
  // The Deployment owns the CSIStorageCapacity objects, so they outlive its pods and go with it.
  '--capacity-ownerref-level=2',
  '--kube-api-capacity-qps=10',
  '--kube-api-capacity-burst=20',
];

// Volumes grow in use, so the resizer need not keep every pod of the cluster in memory to know which are.
const RESIZER_FLAGS = ['--handle-volume-inuse-error=false'];

const field = (name: string, fieldPath: string) => ({ name, valueFrom: { fieldRef: { fieldPath } } });

export function csiController(plan: Plan & { snapshots?: boolean }): V1Deployment {
  const { options, spec } = plan;
  const { csiResizerImage, csiSnapshotterImage } = options;
  const sidecar = (name: string, image: string, ...args: string[]): V1Container => ({
    name,
    image,
    imagePullPolicy: options.imagePullPolicy,
    args: [...SIDECAR_FLAGS, ...args],
    env: [field('POD_NAME', 'metadata.name'), field('NAMESPACE', 'metadata.namespace')],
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
      sidecar('csi-provisioner', options.csiProvisionerImage, ...PROVISIONER_FLAGS),
      sidecar('csi-attacher', options.csiAttacherImage),
      ...(csiResizerImage ? [sidecar('csi-resizer', csiResizerImage, ...RESIZER_FLAGS)] : []),
      ...(csiSnapshotterImage && plan.snapshots ? [sidecar('csi-snapshotter', csiSnapshotterImage)] : []),
    ],
    volumes: [{ name: 'socket', emptyDir: {} }],
  });
}
