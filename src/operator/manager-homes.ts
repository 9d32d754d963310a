// A manager's data is on its node's disk, so each id must stay on its node. If all of them started blank elsewhere they
// would found a new cluster, which the chunk servers refuse. The choice is therefore recorded twice: as a label on the
// node, which outlives an uninstall, and in the status, which outlives the Node object.
import type { V1Node } from '@kubernetes/client-node';
import { isReady, labelsOf, nameOf, storesData, ZONE } from './nodes.js';
import { GROUP, type Spec, type Status } from './schema.js';

export const MOST_MANAGERS = 5;

/** Its value is the number of managers, since their data is of no use to a ring of another size. */
export const homeLabel = (id: number): string => `${GROUP}/manager-${id}`;

/** On a node that a manager was moved to: its directory there. */
export const dirAnnotation = (id: number): string => `${homeLabel(id)}-dir`;

export interface Home {
  node: string;
  /** Within `dataDir`. */
  dir: string;
}

/** Adds each manager's directory to its node. */
export const withDirs = (homes: string[], nodes: V1Node[], { managerNodes, managerDirs }: Status = {}): Home[] =>
  homes.map((node, id) => {
    const noted = nodes.find((known) => nameOf(known) === node)?.metadata?.annotations?.[dirAnnotation(id)];
    const recorded = managerNodes?.[id] === node ? managerDirs?.[id] : undefined;
    const dir = [noted, recorded].find((name) => name && new RegExp(`^manager-${id}(\\.\\d+)?$`).test(name));
    return { node, dir: dir ?? `manager-${id}` };
  });

export type Homes =
  | { nodes: string[]; unlabelled: { node: string; id: number }[] }
  /** No safe choice exists yet. */
  | { reason: string; message: string };

/** Decides the node of each manager. `recorded` is the decision in the status, if any. */
export function findHomes(spec: Spec, nodes: V1Node[], recorded: string[] = []): Homes {
  const labelled = (id: number): V1Node[] => nodes.filter((node) => homeLabel(id) in labelsOf(node));
  for (let id = 0; id < MOST_MANAGERS; id++) {
    for (const node of labelled(id)) {
      const count = labelsOf(node)[homeLabel(id)];
      if (count === String(spec.managers)) continue;
      const message =
        `node ${nameOf(node)} has the label ${homeLabel(id)}=${count}, so the data on the disks belongs to ` +
        `that many managers, but spec.managers is ${spec.managers}; create the StorageCluster with the former number`;
      return { reason: 'ManagerCountChanged', message };
    }
  }

  const homes: (string | undefined)[] = [];
  for (let id = 0; id < spec.managers; id++) {
    const claims = labelled(id).map(nameOf).sort();
    if (claims.length > 1 && !claims.includes(recorded[id]!)) {
      const message = `nodes ${claims.join(', ')} all have the label ${homeLabel(id)}; keep it on the one with the data`;
      return { reason: 'ManagerNodeAmbiguous', message };
    }
    homes.push(claims.length === 1 ? claims[0] : recorded[id]);
  }

  const candidates = nodes.filter((node) => storesData(node, spec));
  for (let id = 0; id < spec.managers; id++) {
    homes[id] ??= bestHome(candidates, homes);
    if (homes[id]) continue;
    const message = 'no Linux node matches spec.nodeSelector and has only taints that spec.tolerations allows';
    return { reason: 'WaitingForNodes', message };
  }

  const unlabelled = homes
    .map((node, id) => ({ node: node!, id }))
    .filter(({ node, id }) => labelled(id).length === 0 && nodes.some((known) => nameOf(known) === node));
  return { nodes: homes as string[], unlabelled };
}

/** A node of its own that is still starting beats a share of a ready one. */
export function bestHome(candidates: V1Node[], taken: (string | undefined)[], all = candidates): string | undefined {
  const zones = new Map(all.map((node) => [nameOf(node), labelsOf(node)[ZONE]]));
  const ranked = candidates.map((node) => ({
    name: nameOf(node),
    sharing: taken.filter((name) => name === nameOf(node)).length,
    unusable: Number(!isReady(node) || node.spec?.unschedulable === true),
    inZone: taken.filter((name) => name && zones.get(name) === zones.get(nameOf(node))).length,
  }));
  ranked.sort(
    (a, b) => a.sharing - b.sharing || a.unusable - b.unusable || a.inZone - b.inZone || (a.name < b.name ? -1 : 1),
  );
  return ranked[0]?.name;
}
