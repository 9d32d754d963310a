// `kubectl drain` cordons a node and then evicts its pods, which one PodDisruptionBudget over all managers and chunk
// servers can refuse. While any one node could go, the budget is one pod, and the API server gives it to the first
// drain that asks. Otherwise it is none, and a cordoned node that can be spared is taken out of its selector.
import type { V1PodDisruptionBudget } from '@kubernetes/client-node';
import type { Margin } from './margin.js';
import { COMPONENT_LABEL, NODE_LABEL, nodeKey } from './workloads/names.js';

export const BUDGET = 'ashlar-storage';

/** A node with a manager or a chunk server. It is `whole` while all of those have a ready pod. */
export interface Holder {
  node: string;
  cordoned: boolean;
  whole: boolean;
}

export interface Drains {
  /** Whether any one pod may be evicted. */
  spare: boolean;
  /** Nodes whose pods may all be evicted. */
  released: string[];
  /** The other nodes that a drain would wait at. */
  held: { node: string; cordoned: boolean; why: string }[];
}

export function planDrains(holders: Holder[], margin: Margin, live?: V1PodDisruptionBudget): Drains {
  const away = new Set(holders.filter(({ whole }) => !whole).map(({ node }) => node));
  if (away.size === 0 && holders.every(({ node }) => !margin.whyNeeded(node))) {
    return { spare: true, released: [], held: [] };
  }
  // A drain that has begun, or has been let through, keeps its turn.
  const before = live?.spec?.selector?.matchExpressions?.find(({ key }) => key === NODE_LABEL)?.values ?? [];
  const rank = ({ node, cordoned, whole }: Holder): string =>
    `${Number(!cordoned)}${Number(whole)}${Number(!before.includes(nodeKey(node)))}${node}`;
  const drains: Drains = { spare: false, released: [], held: [] };
  for (const { node, cordoned } of holders.toSorted((a, b) => (rank(a) < rank(b) ? -1 : 1))) {
    const why = margin.whyNeeded(node, away);
    if (why) drains.held.push({ node, cordoned, why });
    if (why || !cordoned) continue;
    drains.released.push(node);
    away.add(node);
  }
  return drains;
}

export const budgetSpec = ({ spare, released }: Drains): V1PodDisruptionBudget['spec'] => ({
  maxUnavailable: Number(spare),
  selector: {
    matchLabels: { 'app.kubernetes.io/name': 'ashlar' },
    matchExpressions: [
      { key: COMPONENT_LABEL, operator: 'In', values: ['manager', 'chunk-server'] },
      ...(released.length > 0 ? [{ key: NODE_LABEL, operator: 'NotIn', values: released.map(nodeKey).sort() }] : []),
    ],
  },
});
