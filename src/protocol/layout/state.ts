import { chunkId, indexOf, volumeOf, type ChunkId } from '../../base/geometry.js';
import { holders, MAX_WRITERS, rulesOf, type Assignment, type Layout, type ServerId } from './layout.js';
import type { Attachment, Server, Volume } from './records.js';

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
  /** In order of id. */
  readonly volumes = new Map<number, Volume>();
  /** Chunks with too few members, or with a copy in progress. */
  readonly unsettled = new Set<ChunkId>();
  private readonly names = new Map<string, Volume>();
  private readonly held = new Map<ServerId, Set<ChunkId>>();

  named(name: string): Volume | undefined {
    return this.names.get(name);
  }

  wasDeleted(volume: number): boolean {
    return volume < this.nextVolume && !this.volumes.has(volume);
  }

  layout(chunk: ChunkId): Layout | undefined {
    return this.volumes.get(volumeOf(chunk))?.layouts[indexOf(chunk)];
  }

  assignment(chunk: ChunkId): Assignment | undefined {
    const volume = this.volumes.get(volumeOf(chunk));
    const layout = volume?.layouts[indexOf(chunk)];
    return layout && { chunk, layout, volume: volume.name, chunkBytes: volume.chunkBytes, rules: rulesOf(volume) };
  }

  /** The chunks whose layouts name the server. */
  chunksOf(server: ServerId): ReadonlySet<ChunkId> {
    return this.held.get(server) ?? new Set();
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

  addVolume(volume: Volume): void {
    this.volumes.set(volume.id, volume);
    this.names.set(volume.name, volume);
    volume.layouts.forEach((layout, index) => this.index(volume, index, layout));
  }

  deleteVolume(volume: Volume): void {
    volume.layouts.forEach((layout, index) => this.unindex(volume, index, layout));
    this.volumes.delete(volume.id);
    this.names.delete(volume.name);
  }

  setLayout(volume: Volume, index: number, layout: Layout): void {
    const old = volume.layouts[index];
    if (old) this.unindex(volume, index, old);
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
    for (const index of [this.volumes, this.names, this.held, this.unsettled]) index.clear();
    for (const volume of snapshot.volumes) this.addVolume(volume);
  }

  private index(volume: Volume, index: number, layout: Layout): void {
    const chunk = chunkId(volume.id, index);
    for (const server of holders(layout))
      this.held.set(server, (this.held.get(server) ?? new Set<ChunkId>()).add(chunk));
    if (layout.members.length < volume.replicas || layout.joiners.length > 0) this.unsettled.add(chunk);
  }

  private unindex(volume: Volume, index: number, layout: Layout): void {
    const chunk = chunkId(volume.id, index);
    for (const server of holders(layout)) this.held.get(server)?.delete(chunk);
    this.unsettled.delete(chunk);
  }
}

export const chunksIn = (volume: Volume): ChunkId[] => volume.layouts.map((_, index) => chunkId(volume.id, index));

export const attachmentAt = ({ attachments }: Volume, node: string): Attachment | undefined =>
  attachments.find((attachment) => attachment.node === node);

/** How many gateways may have the volume at once. */
export const seatsOf = ({ shared }: Volume): number => (shared ? MAX_WRITERS : 1);
