import { chunkId, indexOf, volumeOf, type ChunkId } from '../../base/geometry.js';
import { holders, MAX_WRITERS, rulesOf, type Assignment, type Layout, type ServerId } from './layout.js';
import { isSnapshot, type Attachment, type Server, type Volume } from './records.js';

const SNAPSHOT_FORMAT = 1;

interface Snapshot {
  format: number;
  cluster: string;
  nextVolume: number;
  nextTerm: number;
  nodes: [string, Record<string, string>][];
  removed: ServerId[];
  servers: Server[];
  volumes: Volume[];
}

const NONE: ReadonlySet<never> = new Set();

function join<K, V>(sets: Map<K, Set<V>>, key: K, value: V): void {
  sets.set(key, (sets.get(key) ?? new Set<V>()).add(value));
}

function leave<K, V>(sets: Map<K, Set<V>>, key: K, value: V): void {
  if (sets.get(key)?.delete(value) && sets.get(key)!.size === 0) sets.delete(key);
}

/** What the log has built: the only source of truth for volumes, layouts and attachments, with its indexes. */
export class ClusterState {
  cluster = '';
  /** Ids are never reused, so a lower one that is absent is a recorded delete. */
  nextVolume = 1;
  nextTerm = 1;
  nodes = new Map<string, Record<string, string>>();
  /** Servers that an administrator removed, and that may not register again. */
  removed = new Set<ServerId>();
  servers = new Map<ServerId, Server>();
  /** In order of id, snapshots included. */
  readonly volumes = new Map<number, Volume>();
  /** Chunks whose layouts are not yet what their volumes ask for. */
  readonly unsettled = new Set<ChunkId>();
  /** By the id of their origin: the snapshots and clones that still depend on it. */
  readonly forming = new Map<number, Set<Volume>>();
  private readonly names = new Map<string, Volume>();
  private readonly snapshotNames = new Map<string, Volume>();
  private readonly snapshots = new Map<number, Set<Volume>>();
  private readonly loads = new Map<ServerId, number>();
  private readonly held = new Map<ServerId, Set<ChunkId>>();

  named(name: string): Volume | undefined {
    return this.names.get(name);
  }

  snapshotNamed(name: string): Volume | undefined {
    return this.snapshotNames.get(name);
  }

  /** The volume may be gone. */
  snapshotsOf(volume: number): ReadonlySet<Volume> {
    return this.snapshots.get(volume) ?? NONE;
  }

  wasDeleted(volume: number): boolean {
    return volume < this.nextVolume && !this.volumes.has(volume);
  }

  layout(chunk: ChunkId): Layout | undefined {
    return this.volumes.get(volumeOf(chunk))?.layouts[indexOf(chunk)];
  }

  assignment(chunk: ChunkId): Assignment | undefined {
    const volume = this.volumes.get(volumeOf(chunk));
    const index = indexOf(chunk);
    if (!volume?.layouts[index]) return undefined;
    const assignment = assignmentOf(volume, index);
    for (const fork of this.forming.get(volume.id) ?? NONE) {
      if (fork.layouts[index]?.parent?.epoch === assignment.layout.epoch)
        (assignment.forks ??= []).push(assignmentOf(fork, index));
    }
    return assignment;
  }

  /** The chunks whose layouts name the server. */
  chunksOf(server: ServerId): ReadonlySet<ChunkId> {
    return this.held.get(server) ?? NONE;
  }

  /** How many of those can still grow. A snapshot's chunks share their space, and take no I/O. */
  loadOf(server: ServerId): number {
    return this.loads.get(server) ?? 0;
  }

  /** The chunks that have a copy in progress. */
  joining(): ChunkId[] {
    return [...this.unsettled].filter((chunk) => this.layout(chunk)?.joiners.length);
  }

  isUp(server: ServerId): boolean {
    return this.servers.get(server)?.state === 'up';
  }

  isDown(server: ServerId): boolean {
    return (this.servers.get(server)?.state ?? 'down') === 'down';
  }

  knowsAll(servers: ServerId[]): boolean {
    return servers.every((id) => this.servers.has(id));
  }

  /** Has the servers check whether they hold a copy that is no longer needed. */
  revise(ids: Iterable<ServerId>): void {
    for (const id of ids) {
      const server = this.servers.get(id);
      if (server) server.revision++;
    }
  }

  addVolume(volume: Volume): void {
    this.volumes.set(volume.id, volume);
    (isSnapshot(volume) ? this.snapshotNames : this.names).set(volume.name, volume);
    if (isSnapshot(volume)) join(this.snapshots, volume.origin!.id, volume);
    if (volume.forming > 0) join(this.forming, volume.origin!.id, volume);
    volume.layouts.forEach((layout, index) => this.index(volume, index, layout));
  }

  deleteVolume(volume: Volume): void {
    volume.layouts.forEach((layout, index) => this.unindex(volume, index, layout));
    this.volumes.delete(volume.id);
    (isSnapshot(volume) ? this.snapshotNames : this.names).delete(volume.name);
    if (volume.origin) for (const sets of [this.snapshots, this.forming]) leave(sets, volume.origin.id, volume);
  }

  setLayout(volume: Volume, index: number, layout: Layout): void {
    const old = volume.layouts[index];
    if (old) this.unindex(volume, index, old);
    if (old?.parent && !layout.parent && --volume.forming === 0) leave(this.forming, volume.origin!.id, volume);
    volume.layouts[index] = layout;
    this.index(volume, index, layout);
  }

  snapshot(): string {
    return JSON.stringify({
      format: SNAPSHOT_FORMAT,
      cluster: this.cluster,
      nextVolume: this.nextVolume,
      nextTerm: this.nextTerm,
      nodes: [...this.nodes],
      removed: [...this.removed],
      servers: [...this.servers.values()],
      volumes: [...this.volumes.values()],
    } satisfies Snapshot);
  }

  restore(text: string): void {
    const snapshot = JSON.parse(text) as Snapshot;
    if (snapshot.format !== SNAPSHOT_FORMAT) {
      throw new Error(`the managers' state has format ${snapshot.format}, which needs a newer Ashlar`);
    }
    this.cluster = snapshot.cluster;
    this.nextVolume = snapshot.nextVolume;
    this.nextTerm = snapshot.nextTerm;
    this.nodes = new Map(snapshot.nodes);
    this.removed = new Set(snapshot.removed);
    this.servers = new Map(snapshot.servers.map((server) => [server.id, server]));
    const { volumes, names, snapshotNames, snapshots, forming, held, loads, unsettled } = this;
    for (const index of [volumes, names, snapshotNames, snapshots, forming, held, loads, unsettled]) index.clear();
    for (const volume of snapshot.volumes) this.addVolume(volume);
  }

  private index(volume: Volume, index: number, layout: Layout): void {
    const chunk = chunkId(volume.id, index);
    for (const server of holders(layout)) {
      join(this.held, server, chunk);
      if (!isSnapshot(volume)) this.loads.set(server, this.loadOf(server) + 1);
    }
    const odd = layout.members.length !== volume.replicas || layout.minReplicas !== volume.minReplicas;
    if (odd || layout.joiners.length > 0 || layout.parent) this.unsettled.add(chunk);
  }

  private unindex(volume: Volume, index: number, layout: Layout): void {
    const chunk = chunkId(volume.id, index);
    for (const server of holders(layout)) {
      this.held.get(server)?.delete(chunk);
      if (!isSnapshot(volume)) this.loads.set(server, this.loadOf(server) - 1);
    }
    this.unsettled.delete(chunk);
  }
}

function assignmentOf(volume: Volume, index: number): Assignment {
  const { id, name, chunkBytes, layouts, origin } = volume;
  const assignment = {
    chunk: chunkId(id, index),
    layout: layouts[index]!,
    volume: name,
    chunkBytes,
    rules: rulesOf(volume),
  };
  return isSnapshot(volume) ? { ...assignment, snapshotOf: origin!.id } : assignment;
}

export const chunksIn = (volume: Volume): ChunkId[] => volume.layouts.map((_, index) => chunkId(volume.id, index));

export const attachmentAt = ({ attachments }: Volume, node: string): Attachment | undefined =>
  attachments.find((attachment) => attachment.node === node);

/** How many gateways may have the volume at once. */
export const seatsOf = ({ shared, publications }: Volume): number =>
  shared || (publications.length > 0 && publications.every(({ readOnly }) => readOnly)) ? MAX_WRITERS : 1;
