// The chart's NetworkPolicy and RBAC repeat some of these.
import { createHash } from 'node:crypto';

export const PORTS = { manager: 7400, admin: 7401, chunkServer: 7402, metrics: 7480 };
export const CSI_DRIVER = 'csi.ashlar.storage';

export type Component = 'manager' | 'chunk-server' | 'gateway' | 'attacher' | 'csi-controller' | 'csi-node';

export const COMPONENT_LABEL = 'app.kubernetes.io/component';
export const MANAGER_ID_LABEL = 'ashlar.storage/manager-id';
export const NODE_LABEL = 'ashlar.storage/node';
/** On a workload and its pod: a digest of what the operator wanted the pod to be. */
export const REVISION = 'ashlar.storage/revision';
/** On a workload: present if its pod speaks TLS. */
export const SPEAKS_TLS = 'ashlar.storage/tls';
/** On a chunk server's workload and pod: the name that the managers know it by. */
export const SERVER_NAME = 'ashlar.storage/server';
/** On a node: every directory that has been given Ashlar's data there, as a JSON list. It outlives an uninstall. */
export const DATA_DIRS = 'ashlar.storage/data-dirs';
/** Selects everything that the operator makes. */
export const OURS = 'app.kubernetes.io/name=ashlar,app.kubernetes.io/managed-by=ashlar-operator';

export const OUR_LABELS = { 'app.kubernetes.io/name': 'ashlar', 'app.kubernetes.io/managed-by': 'ashlar-operator' };

export const labelsFor = (component: Component): Record<string, string> => ({
  ...OUR_LABELS,
  [COMPONENT_LABEL]: component,
});

export const managerName = (id: number): string => `ashlar-manager-${id}`;

/** The managers' Services in id order. Within the namespace, the bare name is the first that a resolver tries. */
export const managerAddresses = (count: number, port: number): string[] =>
  Array.from({ length: count }, (_, id) => `${managerName(id)}:${port}`);

export const digest = (text: string): string => createHash('sha256').update(text).digest('hex').slice(0, 10);

/** A node's name, made short enough for a label's value. */
export const nodeKey = (node: string): string =>
  node.length <= 63 ? node : `${node.slice(0, 52).replace(/[.-]+$/, '')}-${digest(node)}`;

export const labelsOn = (node: string, component: Component): Record<string, string> => ({
  ...labelsFor(component),
  [NODE_LABEL]: nodeKey(node),
});
