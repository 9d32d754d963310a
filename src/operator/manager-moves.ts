// A manager that moves starts blank and copies the state from the others, so a move spends one copy of that state.
import type { V1Node, V1Pod } from '@kubernetes/client-node';
import type { ClusterStatus } from '../admin/api.js';
import { bestHome, homeLabel } from './manager-homes.js';
import { FAILOVER_TAINT, hasTaint, isReady, isSelected, labelsOf, nameOf, storesData, takesPods } from './nodes.js';
import type { Spec } from './schema.js';
import { MANAGER_ID_LABEL } from './workloads/names.js';

const OUT_OF_SERVICE = 'node.kubernetes.io/out-of-service';

export interface Move {
  id: number;
  from: string;
  to: string;
  why: string;
}

interface Facts {
  spec: Spec;
  nodes: V1Node[];
  pods: V1Pod[];
  homes: string[];
  status: ClusterStatus;
}

/** The one move to make now, if any, and what the others that are due wait for. */
export function planMove({ spec, nodes, pods, homes, status }: Facts): { move?: Move; waits: string[] } {
  const inView = (id: number): boolean => status.managers[id]?.inView ?? false;
  // The report may be from before the last move; a ready pod on the new node is not.
  const serves = (id: number): boolean =>
    inView(id) &&
    pods.some(
      (pod) =>
        pod.metadata?.labels?.[MANAGER_ID_LABEL] === String(id) &&
        pod.spec?.nodeName === homes[id] &&
        !pod.metadata.deletionTimestamp &&
        isReady(pod),
    );
  const free = nodes.filter(
    (node) =>
      !homes.includes(nameOf(node)) &&
      storesData(node, spec) &&
      isReady(node) &&
      takesPods(node, spec) &&
      !hasTaint(node, FAILOVER_TAINT.key),
  );

  const waits: string[] = [];
  for (const [id, from] of homes.entries()) {
    const node = nodes.find((known) => nameOf(known) === from);
    // Silence is not enough, however long: the old manager could come back and run beside the new one.
    const gone = !inView(id) && (!node || hasTaint(node, OUT_OF_SERVICE));
    const unwanted = node && !isSelected(node, spec);
    const crowded = homes.indexOf(from) < id && free.length > 0;
    if (!gone && !unwanted && !crowded) continue;
    const why = gone ? 'is gone' : unwanted ? 'has left the selector' : 'has another manager';

    const others = [...homes.keys()].filter((other) => other !== id && serves(other)).length;
    const safe = 2 * others > homes.length && (gone || others === homes.length - 1);
    // A node that has the label already was chosen by a move that was cut short.
    const begun = free.find((candidate) => homeLabel(id) in labelsOf(candidate));
    const to = begun ? nameOf(begun) : bestHome(free, homes.toSpliced(id, 1), nodes);
    if (safe && to) return { move: { id, from, to, why: `${from} ${why}` }, waits };
    const obstacle =
      homes.length === 1
        ? 'a lone manager has none to copy from'
        : to
          ? 'it waits for the other managers'
          : 'no ready node that stores data is without a manager';
    waits.push(`manager ${id} should move, since ${from} ${why}, but ${obstacle}`);
  }
  return { waits };
}
