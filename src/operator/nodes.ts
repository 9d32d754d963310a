import type { V1Node, V1Taint, V1Toleration } from '@kubernetes/client-node';
import { GROUP, hostDir, type Spec } from './schema.js';
import { CSI_DRIVER, DATA_DIRS } from './workloads/names.js';

export const LINUX = { 'kubernetes.io/os': 'linux' };

export const ZONE = 'topology.kubernetes.io/zone';
/** Keeps new pods off a node from when its pods are moved until it is back and has cleaned up. */
export const FAILOVER_TAINT = { key: `${GROUP}/failed-over`, effect: 'NoSchedule' };

export const nameOf = (node: V1Node): string => node.metadata!.name!;
export const labelsOf = (node: V1Node): Record<string, string> => node.metadata?.labels ?? {};

export const isReady = (object: { status?: { conditions?: { type: string; status: string }[] } }): boolean =>
  object.status?.conditions?.some(({ type, status }) => type === 'Ready' && status === 'True') ?? false;

export const matches = (node: V1Node, selector: Record<string, string>): boolean =>
  Object.entries(selector).every(([key, value]) => labelsOf(node)[key] === value);

export const hasTaint = (node: V1Node, key: string): boolean =>
  node.spec?.taints?.some((taint) => taint.key === key) ?? false;

export const tolerates = ({ key, operator, value, effect }: V1Toleration, taint: V1Taint): boolean =>
  (!effect || effect === taint.effect) &&
  (!key || key === taint.key) &&
  (operator === 'Exists' || (value ?? '') === (taint.value ?? ''));

/** These are set while a node starts, is cordoned or is in trouble. They say nothing of what it is for. */
const isPassing = (taint: V1Taint): boolean =>
  taint.effect === 'PreferNoSchedule' ||
  taint.key === FAILOVER_TAINT.key ||
  /^node\.(cloudprovider\.)?kubernetes\.io\//.test(taint.key);

export const isSelected = (node: V1Node, spec: Spec): boolean => matches(node, { ...LINUX, ...spec.nodeSelector });

/** Whether the spec puts data on this node. A taint keeps data from coming, but only the selector sends it away. */
export const storesData = (node: V1Node, spec: Spec): boolean =>
  isSelected(node, spec) &&
  (node.spec?.taints ?? []).every((taint) => isPassing(taint) || spec.tolerations.some((t) => tolerates(t, taint)));

/** Whether a manager's or a chunk server's pod that stopped now could start again. */
export const takesPods = (node: V1Node, spec: Spec): boolean =>
  !node.spec?.unschedulable && storesData(node, { ...spec, nodeSelector: {} });

const IN_USE = `kubernetes.io/csi/${CSI_DRIVER}^`;
const ours = (names: string[] = []): string[] =>
  names.filter((name) => name.startsWith(IN_USE)).map((name) => name.slice(IN_USE.length));

/** Ashlar's volumes that kubelet has staged, or is about to. */
export const volumesInUse = (node: V1Node): string[] => ours(node.status?.volumesInUse);
export const volumesAttached = (node: V1Node): string[] => ours(node.status?.volumesAttached?.map(({ name }) => name));

/** The node's `volumesInUse` without these of Ashlar's. */
export const inUseWithout = (node: V1Node, volumes: string[]): string[] =>
  (node.status?.volumesInUse ?? []).filter((name) => !volumes.some((volume) => name === IN_USE + volume));

/** The directories that have been given data on a node. */
export function dataDirsOf(node: V1Node): string[] {
  try {
    const noted: unknown = JSON.parse(node.metadata?.annotations?.[DATA_DIRS] ?? '[]');
    return (noted as unknown[]).filter((dir): dir is string => hostDir.safeParse(dir).success);
  } catch {
    return [];
  }
}
