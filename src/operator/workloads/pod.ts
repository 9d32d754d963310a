import type {
  V1Affinity,
  V1Container,
  V1DaemonSet,
  V1Deployment,
  V1ObjectMeta,
  V1PodSpec,
  V1PodTemplateSpec,
  V1SecurityContext,
  V1Volume,
} from '@kubernetes/client-node';
import { LINUX } from '../nodes.js';
import type { OperatorOptions } from '../options.js';
import type { Spec } from '../schema.js';
import { type Component, managerAddresses, PORTS } from './names.js';

export type Workload = V1Deployment | V1DaemonSet;

/** Everything that the workloads depend on. */
export interface Plan {
  spec: Spec;
  options: OperatorOptions;
  ipv6: boolean;
  /** Whether the cluster has the snapshot CRDs. */
  snapshots?: boolean;
}

/** Kubelet expands `$(NAME)` in arguments, and must not in a user's text. */
export const literal = (text: string): string => text.replaceAll('$', () => '$$');

export const managersFlag = ({ spec }: Plan): string => managerAddresses(spec.managers, PORTS.manager).join(',');
export const adminFlag = ({ spec }: Plan): string => managerAddresses(spec.managers, PORTS.admin).join(',');

export const hostDir = (name: string, path: string, type = 'DirectoryOrCreate'): V1Volume => ({
  name,
  hostPath: { path, type },
});

type Own = Partial<V1Container> & { args: string[]; securityContext: V1SecurityContext };

const RESOURCES: Record<Component, keyof Spec['resources']> = {
  manager: 'manager',
  'chunk-server': 'chunkServer',
  gateway: 'gateway',
  attacher: 'attacher',
  'csi-node': 'csiNode',
  'csi-controller': 'csiController',
};

/** It has no liveness probe: a server that answers late is busy, and killing it would only add a resync. */
export function ashlarContainer(plan: Plan, name: Component, own: Own): V1Container {
  const field = (name: string, fieldPath: string) => ({ name, valueFrom: { fieldRef: { fieldPath } } });
  const chosen = plan.spec.resources[RESOURCES[name]] as V1Container['resources'];
  return {
    name,
    image: plan.options.image,
    imagePullPolicy: plan.options.imagePullPolicy,
    env: [
      { name: 'ASHLAR_ADMIN', value: adminFlag(plan) },
      field('NODE_NAME', 'spec.nodeName'),
      field('POD_IP', 'status.podIP'),
    ],
    readinessProbe: { httpGet: { path: '/readyz', port: 'metrics' }, periodSeconds: 1, timeoutSeconds: 5 },
    resources: { requests: { cpu: '50m', memory: '128Mi' } },
    terminationMessagePolicy: 'FallbackToLogsOnError',
    ...own,
    ...(chosen && { resources: chosen }),
    args: [...own.args, `--metrics-listen=:${PORTS.metrics}`],
    ports: [...(own.ports ?? []), { name: 'metrics', containerPort: PORTS.metrics }],
  };
}

function podsOf({ options }: Plan, labels: Record<string, string>, pod: V1PodSpec) {
  const template: V1PodTemplateSpec = {
    metadata: {
      labels: { ...labels },
      annotations: { 'prometheus.io/scrape': 'true', 'prometheus.io/port': String(PORTS.metrics) },
    },
    spec: {
      automountServiceAccountToken: false,
      enableServiceLinks: false,
      imagePullSecrets: options.imagePullSecrets?.map((name) => ({ name })),
      // Kubelet does not evict critical pods when a node runs short, and stops them last when it shuts down.
      priorityClassName: 'system-node-critical',
      ...pod,
      nodeSelector: { ...LINUX, ...pod.nodeSelector },
    },
  };
  return { selector: { matchLabels: labels }, template };
}

export const metadataFor = (plan: Plan, name: string, labels: Record<string, string>): V1ObjectMeta => ({
  name,
  namespace: plan.options.namespace,
  labels,
});

export function annotate({ metadata }: Pick<Workload, 'metadata'>, key: string, value: string): void {
  metadata!.annotations = { ...metadata!.annotations, [key]: value };
}

export const pinnedTo = (...nodes: string[]): V1Affinity => ({
  nodeAffinity: {
    requiredDuringSchedulingIgnoredDuringExecution: {
      nodeSelectorTerms: nodes.map((node) => ({
        matchFields: [{ key: 'metadata.name', operator: 'In', values: [node] }],
      })),
    },
  },
});

export const daemonSet = (plan: Plan, name: string, labels: Record<string, string>, pod: V1PodSpec): V1DaemonSet => ({
  apiVersion: 'apps/v1',
  kind: 'DaemonSet',
  metadata: metadataFor(plan, name, labels),
  spec: podsOf(plan, labels, pod),
});

/** One pod, which stops before its replacement starts. */
export const deployment = (plan: Plan, name: string, labels: Record<string, string>, pod: V1PodSpec): V1Deployment => ({
  apiVersion: 'apps/v1',
  kind: 'Deployment',
  metadata: metadataFor(plan, name, labels),
  spec: { replicas: 1, strategy: { type: 'Recreate' }, ...podsOf(plan, labels, pod) },
});
