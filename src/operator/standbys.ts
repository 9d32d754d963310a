// The operator and the CSI controller each have a standby, which is of no use on its leader's node. The scheduler puts it
// there while no other node takes pods, as during drains, and never moves it afterwards.
import type { V1Node, V1Pod } from '@kubernetes/client-node';
import { isReady, matches, nameOf, tolerates } from './nodes.js';
import { COMPONENT_LABEL } from './workloads/names.js';

/** As the pods' spread constraint sees it, so that the scheduler cannot put a successor back where it was. */
const couldTake = (node: V1Node, { spec }: V1Pod): boolean =>
  isReady(node) &&
  !node.spec?.unschedulable &&
  matches(node, spec?.nodeSelector ?? {}) &&
  (node.spec?.taints ?? []).every(
    (taint) => taint.effect === 'PreferNoSchedule' || spec?.tolerations?.some((it) => tolerates(it, taint)),
  );

/** The pods to delete: of a part whose pods are all ready on one node, the youngest, if another node could take it. */
export function crowdedStandbys(pods: V1Pod[], nodes: V1Node[]): V1Pod[] {
  const birth = ({ metadata }: V1Pod): string => `${String(metadata?.creationTimestamp)} ${metadata?.name}`;
  return ['operator', 'csi-controller'].flatMap((component) => {
    const own = pods.filter(({ metadata }) => metadata?.labels?.[COMPONENT_LABEL] === component);
    const places = new Set(own.map(({ metadata, spec }) => `${metadata?.ownerReferences?.[0]?.uid} ${spec?.nodeName}`));
    const steady = own.every((pod) => isReady(pod) && !pod.metadata?.deletionTimestamp);
    if (own.length < 2 || places.size > 1 || !steady) return [];
    const youngest = own.reduce((a, b) => (birth(a) > birth(b) ? a : b));
    return nodes.some((node) => nameOf(node) !== youngest.spec?.nodeName && couldTake(node, youngest)) ? youngest : [];
  });
}
