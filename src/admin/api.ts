export type Health = 'healthy' | 'degraded' | 'unavailable';

/** Fixed when a volume is created. */
export interface VolumeSettings {
  protocol: 'mirror' | 'quorum';
  /** Whether several gateways may have it at once. */
  shared: boolean;
  replicas: number;
  /** How many replicas settle what has been written, and how many must hold a write. For `mirror`, one and all. */
  readQuorum: number;
  writeQuorum: number;
  /** Writes wait while fewer copies than this are current. For `quorum` it is `writeQuorum`. */
  minReplicas: number;
  dissemination: 'auto' | 'fanout' | 'ring';
  /** The node label whose values a chunk's replicas must not share. Empty means the node itself. */
  failureDomain: string;
  /** How long I/O may wait before it fails. 0 means for ever. */
  ioDeadlineMs: number;
}

export interface VolumeSpec extends VolumeSettings {
  name: string;
  sizeBytes: number;
}

export interface VolumeInfo extends VolumeSpec {
  /** Never reused, unlike the name. */
  id: number;
  health: Health;
  /** Of one copy, as reported by the chunk servers that answered. */
  allocatedBytes: number;
  /** Whether the volume may hold a file system or other data, so that it must never be formatted. */
  initialised: boolean;
  /** The node that Kubernetes attached it to, or empty. */
  publishedTo: string;
  /** The nodes whose gateways have a client on it, joined by commas. */
  attachedTo: string;
  /** How many of the volume's chunks each server holds, by the state of its copy. */
  placement: { server: string; node: string; current: number; resyncing: number; stale: number }[];
}

export interface ServerInfo {
  id: string;
  name: string;
  node: string;
  address: string;
  state: 'up' | 'down';
  draining: boolean;
  chunks: number;
  capacityBytes: number;
  usedBytes: number;
}

export interface ClusterStatus {
  clusterId: string;
  health: Health;
  /** False when the answering manager is not part of a majority; the rest may then be out of date. */
  majority: boolean;
  managers: { id: number; address: string; inView: boolean }[];
  servers: ServerInfo[];
  gateways: { node: string; alive: boolean }[];
  volumes: { total: number; degraded: number; unavailable: number };
  resyncingChunks: number;
}

/** Of the latest requested scrub, summed over the servers. */
export interface ScrubProgress {
  done: boolean;
  checkedBytes: number;
  damagedBlocks: number;
  repairedBlocks: number;
  /** Servers that hold some of the data and did not answer. */
  silentServers: string[];
}

/** What managers offer the CLI, the CSI driver and the operator. Every call is idempotent and fails by `AshlarError`. */
export interface Admin {
  status(): Promise<ClusterStatus>;

  /** Succeeds if the volume exists with the same spec; `exists` if with another. */
  createVolume(spec: VolumeSpec): Promise<VolumeInfo>;
  getVolume(name: string): Promise<VolumeInfo>;
  listVolumes(): Promise<VolumeInfo[]>;
  /** Grows only. Clients see the new size when they next open the volume. */
  resizeVolume(name: string, sizeBytes: number): Promise<VolumeInfo>;
  /** `not-found` if it is gone; `in-use` while it is published or has a client. */
  deleteVolume(name: string): Promise<void>;
  /** Reserves the volume for one node's gateway. `in-use` if another has it; `not-found` for an unknown node. */
  publishVolume(name: string, node: string): Promise<void>;
  /** Ends the reservation and fences that gateway. An empty `node` means whichever has it. */
  unpublishVolume(name: string, node: string): Promise<void>;
  markInitialised(name: string): Promise<void>;

  /** Records a node, and the labels that `failureDomain` may name. */
  setNode(name: string, labels: Record<string, string>): Promise<void>;
  /** Starts or stops moving every replica off a server, given by name or id. */
  drainServer(server: string, draining: boolean): Promise<void>;
  /** Forgets a server. `in-use` while it holds a replica. */
  removeServer(server: string): Promise<void>;

  /** Starts scrubbing one volume, or all if the name is empty, and returns a token for `scrubProgress`. */
  startScrub(volume: string): Promise<string>;
  scrubProgress(token: string): Promise<ScrubProgress>;
}
