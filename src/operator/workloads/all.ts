import type { KubernetesObject } from '@kubernetes/client-node';
import { attachers, csiNodes, gateways } from './clients.js';
import { csiController } from './csi-controller.js';
import type { Plan } from './pod.js';
import { chunkServers, manager, managerService } from './storage.js';

/** Every object of a cluster, in the order to create them: names first, so that no pod looks up one that is missing. */
export const workloads = (plan: Plan, managerNodes: string[]): KubernetesObject[] => [
  ...managerNodes.map((_, id) => managerService(plan, id)),
  ...managerNodes.map((node, id) => manager(plan, id, node)),
  chunkServers(plan),
  csiController(plan),
  gateways(plan),
  attachers(plan),
  csiNodes(plan),
];
