// The chart's NetworkPolicy and RBAC repeat some of these.
export const PORTS = { manager: 7400, admin: 7401, chunkServer: 7402, metrics: 7480 };
export const CSI_DRIVER = 'csi.ashlar.storage';

export type Component = 'manager' | 'chunk-server' | 'gateway' | 'attacher' | 'csi-controller' | 'csi-node';

export const COMPONENT_LABEL = 'app.kubernetes.io/component';
export const MANAGER_ID_LABEL = 'ashlar.storage/manager-id';
/** Selects everything that the operator makes. */
export const OURS = 'app.kubernetes.io/name=ashlar,app.kubernetes.io/managed-by=ashlar-operator';

export const labelsFor = (component: Component): Record<string, string> => ({
  'app.kubernetes.io/name': 'ashlar',
  'app.kubernetes.io/managed-by': 'ashlar-operator',
  [COMPONENT_LABEL]: component,
});

export const managerName = (id: number): string => `ashlar-manager-${id}`;

/** The managers' Services in id order. Within the namespace, the bare name is the first that a resolver tries. */
export const managerAddresses = (count: number, port: number): string[] =>
  Array.from({ length: count }, (_, id) => `${managerName(id)}:${port}`);
