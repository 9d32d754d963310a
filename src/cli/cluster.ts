import type { Admin } from '../admin/api.js';
import type { ClusterFile } from '../dev/cluster-file.js';
import type { Claims } from './kube/claims.js';

/** A gateway's NBD socket, as this machine reaches it. */
export interface GatewaySocket {
  node: string;
  path: string;
  close(): void;
}

/** A cluster as a command sees it, however it was named. */
export interface Cluster {
  admin: Admin;
  /** Only a local cluster has it. */
  local?: ClusterFile;
  /** Only on Kubernetes. */
  claims?: Claims;
  /** The volumes' metrics at each gateway, by node. Null stands for one that did not answer. */
  scrapeGateways(): Promise<Record<string, string | null>>;
  /** Of the first of these nodes that has a gateway running. */
  openGateway(nodes: string[]): Promise<GatewaySocket>;
  close(): void;
}
