import type { V1Node, V1Taint } from '@kubernetes/client-node';
import type { Spec } from './schema.js';

export const LINUX = { 'kubernetes.io/os': 'linux' };

export const nameOf = (node: V1Node): string => node.metadata!.name!;
export const labelsOf = (node: V1Node): Record<string, string> => node.metadata?.labels ?? {};

export const isReady = (object: { status?: { conditions?: { type: string; status: string }[] } }): boolean =>
  object.status?.conditions?.some(({ type, status }) => type === 'Ready' && status === 'True') ?? false;

export const matches = (node: V1Node, selector: Record<string, string>): boolean =>
  Object.entries(selector).every(([key, value]) => labelsOf(node)[key] === value);

const tolerates = ({ key, operator, value, effect }: Spec['tolerations'][number], taint: V1Taint): boolean =>
  (!effect || effect === taint.effect) &&
  (!key || key === taint.key) &&
  (operator === 'Exists' || (value ?? '') === (taint.value ?? ''));

/** Kubernetes sets these while a node starts, is cordoned or is in trouble. They say nothing of what it is for. */
const isPassing = (taint: V1Taint): boolean =>
  taint.effect === 'PreferNoSchedule' || /^node\.(cloudprovider\.)?kubernetes\.io\//.test(taint.key);

/** Whether the spec puts data on this node. */
export const storesData = (node: V1Node, spec: Spec): boolean =>
  matches(node, { ...LINUX, ...spec.nodeSelector }) &&
  (node.spec?.taints ?? []).every((taint) => isPassing(taint) || spec.tolerations.some((t) => tolerates(t, taint)));
