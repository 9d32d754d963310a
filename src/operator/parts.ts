// Compares the workloads that are wanted with those that exist.
import type { V1DaemonSetStatus, V1DeploymentStatus, V1Node, V1Pod } from '@kubernetes/client-node';
import { trouble } from './conditions.js';
import type { Holder } from './drain.js';
import { isReady, labelsOf, nameOf, takesPods, ZONE } from './nodes.js';
import type { Part } from './rollout.js';
import type { Spec } from './schema.js';
import type { Unit } from './workloads/all.js';
import { REVISION } from './workloads/names.js';
import type { Workload } from './workloads/pod.js';

export interface Existing {
  spec: Spec;
  nodes: V1Node[];
  pods: V1Pod[];
  live(wanted: Workload): Workload | undefined;
}

export const revisionOf = (object?: Pick<Workload, 'metadata'>): string | undefined =>
  object?.metadata?.annotations?.[REVISION];

function isProven({ metadata, status }: Workload): boolean {
  const { observedGeneration, ...counts } = (status ?? {}) as Partial<V1DeploymentStatus & V1DaemonSetStatus>;
  const updated = counts.updatedReplicas ?? counts.updatedNumberScheduled;
  const available = counts.availableReplicas ?? counts.numberAvailable;
  return observedGeneration === metadata?.generation && updated === 1 && available === 1;
}

const isRunning = ({ status }: V1Pod): boolean => status?.containerStatuses?.[0]?.state?.running !== undefined;

export function partsOf(units: Unit[], existing: Existing): Part[] {
  const { spec } = existing;
  const nodes = new Map(existing.nodes.map((node) => [nameOf(node), node]));
  const pods = existing.pods.filter(({ metadata }) => !metadata?.deletionTimestamp);
  const byRevision = new Map<string | undefined, V1Pod[]>();
  for (const pod of pods) byRevision.set(revisionOf(pod), [...(byRevision.get(revisionOf(pod)) ?? []), pod]);
  // A DaemonSet's status does not count a pod that is stopping, although its successor may still be waiting for it.
  const outgoing = new Set(
    existing.pods
      .filter((pod) => pod.metadata?.deletionTimestamp && isRunning(pod))
      .map(({ metadata }) => metadata!.ownerReferences?.[0]?.uid),
  );

  return units.map(({ component, node: name, workload }) => {
    const node = nodes.get(name);
    const zone = node && labelsOf(node)[ZONE];
    const down = !node || !isReady(node);
    const live = existing.live(workload);
    // A unit's template names its node, so no other has its revision.
    const own = byRevision.get(revisionOf(live ?? workload)) ?? [];
    const barred = !down && workload.kind === 'Deployment' && !takesPods(node, spec);
    return {
      node: name,
      domain: zone ? `zone ${zone}` : `node ${name}`,
      component,
      current: !live || revisionOf(live) === revisionOf(workload),
      proven: !!live && isProven(live) && own.some(isReady) && !outgoing.has(live.metadata!.uid),
      trouble: trouble(own),
      running: own.some(isRunning),
      held: down ? 'the node is not ready' : barred ? 'the node is cordoned or tainted' : undefined,
      excused: down || barred,
    };
  });
}

export function holdersOf(parts: Part[], nodes: V1Node[]): Holder[] {
  const storing = parts.filter(({ component }) => component === 'manager' || component === 'chunk-server');
  const holding = new Set(storing.map(({ node }) => node));
  const broken = new Set(storing.filter((part) => part.trouble).map(({ node }) => node));
  return nodes
    .filter((node) => holding.has(nameOf(node)))
    .map((node) => ({ node: nameOf(node), cordoned: !!node.spec?.unschedulable, whole: !broken.has(nameOf(node)) }));
}
