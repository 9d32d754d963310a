// The next steps in moving pods off a node: fence their volumes, delete the pods, and tell Kubernetes that the volumes
// are unmounted. They follow from what the managers and the API server hold, so any operator can finish them.
import type { V1Node } from '@kubernetes/client-node';
import type { VolumeInfo } from '../../admin/api.js';
import { nameOf, volumesAttached, volumesInUse } from '../nodes.js';
import type { Resident } from './residents.js';

export interface Steps {
  /** Volumes to take from the node. */
  fence: string[];
  /** Pods whose volumes no longer take any write from the node. */
  remove: Resident[];
  /** Fenced volumes that no pod there will have left, to be struck from the node's `volumesInUse`. */
  release: string[];
  stay: { resident: Resident; why: string }[];
  /** Whether some pod or volume is still on its way. */
  unfinished: boolean;
  /** Whether kubelet still has a volume staged that the node has lost. */
  littered: boolean;
}

/** `volumes` lacks those that the managers do not know. */
export function planSteps(node: V1Node, dead: boolean, residents: Resident[], volumes: Map<string, VolumeInfo>): Steps {
  const published = (name: string) => volumes.get(name)?.publications.some((it) => it.node === nameOf(node)) ?? false;
  const fenced = (name: string) => !published(name) && !volumes.get(name)?.fencing;
  const attached = volumesAttached(node);
  const taken = (name: string) => attached.includes(name) && !published(name);

  function hindrance(name: string): string | undefined {
    const volume = volumes.get(name);
    if (!volume) return `volume ${name} does not exist`;
    if (volume.shared) return `volume ${name} is shared`;
    // No other node could use it, and this one could not go on when it returns.
    return volume.health === 'unavailable' && !taken(name) ? `volume ${name} is unavailable` : undefined;
  }

  // Pods that have a volume in common are fenced together, so they move together or not at all.
  let groups: Resident[][] = [];
  for (const resident of residents) {
    const linked = groups.filter((group) => group.some((it) => it.volumes.some((v) => resident.volumes.includes(v))));
    groups = [...groups.filter((group) => !linked.includes(group)), [...linked.flat(), resident]];
  }

  const steps: Steps = { fence: [], remove: [], release: [], stay: [], unfinished: false, littered: false };
  function carryOut(group: Resident[], names: string[]): void {
    steps.fence.push(...names.filter(published));
    if (!names.every(fenced)) return void (steps.unfinished = true);
    steps.remove.push(...group);
    // A kubelet that is alive does this itself, once it has really unmounted them.
    if (dead) steps.release.push(...names.filter((name) => volumesInUse(node).includes(name)));
  }
  for (const group of groups) {
    const names = [...new Set(group.flatMap((resident) => resident.volumes))];
    const bound = group.find(({ obstacle }) => obstacle);
    const begun = !bound && names.some(taken);
    const why = bound ? `it shares a volume with pod ${bound.pod.metadata?.name}` : names.map(hindrance).find(Boolean);
    // A pod whose volume was taken can never use it there again, so it goes even if its node is back.
    if (begun || (dead && !why)) carryOut(group, names);
    else if (dead) steps.stay.push(...group.map((resident) => ({ resident, why: resident.obstacle ?? why! })));
  }
  const abandoned = volumesInUse(node).filter((name) => !residents.some((it) => it.volumes.includes(name)));
  for (const name of dead ? abandoned : []) if (!hindrance(name)) carryOut([], [name]);
  steps.littered = abandoned.length > 0;
  return steps;
}
