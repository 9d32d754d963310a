// Every node reaches every volume, so topology confines nothing. It is how the driver learns which node the scheduler
// chose for a claim's pod, and the provisioner reports capacity only for nodes that have one.
import type { Admin } from '../admin/api.js';
import type { TopologyRequirement__Output } from '../generated/csi/v1/TopologyRequirement.js';
import { digest } from './request.js';

export const NODE_KEY = 'csi.ashlar.storage/node';

/** Kubelet makes the value a label, which is shorter than a node's name may be. No node's name has an underscore. */
const MAX_LABEL_LENGTH = 63;
export const segmentOf = (node: string): string =>
  node.length <= MAX_LABEL_LENGTH ? node : `${node.slice(0, 46)}_${digest(node).slice(0, 16)}`;

/** The node that should hold a replica of a new volume, if the caller has one in mind. */
export async function chosenNode(
  admin: Admin,
  requirement: TopologyRequirement__Output | null | undefined,
): Promise<string | undefined> {
  const segment = (requirement?.preferred[0] ?? requirement?.requisite[0])?.segments[NODE_KEY];
  if (!segment?.includes('_')) return segment;
  return (await admin.status()).servers.find(({ node }) => segmentOf(node) === segment)?.node;
}
