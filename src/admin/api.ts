export type Health = 'healthy' | 'degraded' | 'unavailable';

/** Fixed when a volume is created, except for `Redundancy`. */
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

export type Redundancy = Pick<VolumeSettings, 'replicas' | 'readQuorum' | 'writeQuorum' | 'minReplicas'>;

/** What a new volume starts as a copy of. At most one of the two is set. */
export interface Source {
  fromSnapshot: string;
  fromVolume: string;
}

/** A PersistentVolumeClaim. */
export interface Claim {
  namespace: string;
  name: string;
}

export interface CreateOptions extends Partial<Source> {
  claim?: Claim | null;
  /** The node that should hold a replica, if it can. */
  node?: string;
}

export interface VolumeInfo extends VolumeSpec, Source {
  /** Never reused, unlike the name. */
  id: number;
  /** The one that it was made for. */
  claim: Claim | null;
  health: Health;
  /** Of one copy, as reported by the chunk servers that answered. */
  allocatedBytes: number;
  /** Whether the volume may hold a file system or other data, so that it must never be formatted. */
  initialised: boolean;
  /** The nodes that Kubernetes attached it to. */
  publications: { node: string; readOnly: boolean }[];
  /** Whether some chunk still admits a gateway that has lost the volume. */
  fencing: boolean;
  /** The nodes whose gateways have a client on it, joined by commas. */
  attachedTo: string;
  /** How many of the volume's chunks each server holds, by the state of its copy. */
  placement: { server: string; node: string; current: number; resyncing: number; stale: number }[];
}

/** Its size and settings are those that its volume had. */
export interface SnapshotInfo extends VolumeSpec {
  /** The name of the volume that it was taken of, which may be gone. */
  volume: string;
  /** When it was asked for, in milliseconds since 1970. */
  createdAt: number;
  /** False until the replicas have confirmed that they hold it. */
  ready: boolean;
  health: Health;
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
  snapshots: { total: number; degraded: number; unavailable: number };
  resyncingChunks: number;
}

/** What stands between the chunks and their full number of copies. Each chunk is counted once. */
export interface Repairs {
  /** Being copied, or queued for it. Moves count too. */
  copyingChunks: number;
  /** About what those have yet to move. */
  remainingBytes: number;
  /** Waiting for a server to return. They are rebuilt elsewhere if it does not. */
  waitingChunks: number;
  /** With no current copy on a server that is up, or no failure domain with room for another. */
  strandedChunks: number;
  /** Servers that hold replicas and are down. `rebuildInMs` is 0 once one is no longer waited for. */
  absentServers: { name: string; downForMs: number; rebuildInMs: number }[];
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
  repairs(): Promise<Repairs>;

  /**
   * Succeeds if the volume exists with the same spec and source; `exists` if with another. A source that is missing is
   * `not-found`, and one larger than the volume `out-of-range`. A copy is `unavailable` until its instant has passed.
   */
  createVolume(spec: VolumeSpec, options?: CreateOptions): Promise<VolumeInfo>;
  /** Bytes that new volumes with these settings could still store, counted once and not for each replica. */
  capacity(settings: VolumeSettings): Promise<number>;
  getVolume(name: string): Promise<VolumeInfo>;
  listVolumes(): Promise<VolumeInfo[]>;
  /** Grows only. Clients see the new size when they next open the volume. */
  resizeVolume(name: string, sizeBytes: number): Promise<VolumeInfo>;
  /** Returns once it is recorded. The volume is degraded while new replicas are made. */
  setRedundancy(name: string, redundancy: Redundancy): Promise<VolumeInfo>;
  /** `not-found` if it is gone; `in-use` while it is published or has a client. Its snapshots and clones stay. */
  deleteVolume(name: string): Promise<void>;
  /**
   * Reserves the volume for a node's gateway. Several nodes can have one that is shared, or that all of them only read;
   * otherwise it is `in-use`. `exists` if the node has it with another `readOnly`; `not-found` for an unknown node.
   */
  publishVolume(name: string, node: string, readOnly?: boolean): Promise<void>;
  /** Ends the reservation and fences that gateway. An empty `node` means all that have it. */
  unpublishVolume(name: string, node: string): Promise<void>;
  markInitialised(name: string): Promise<void>;

  /** Succeeds if the snapshot exists and is of that volume; `exists` if of another. Waits a little for it to be ready. */
  createSnapshot(volume: string, name: string): Promise<SnapshotInfo>;
  getSnapshot(name: string): Promise<SnapshotInfo>;
  /** Oldest first. */
  listSnapshots(): Promise<SnapshotInfo[]>;
  /** `not-found` if it is gone. Its clones stay. */
  deleteSnapshot(name: string): Promise<void>;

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
