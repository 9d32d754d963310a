import type { Admin, ClusterStatus, ScrubProgress, VolumeInfo, VolumeSpec } from '../admin/api.js';
import { checkSpec } from '../admin/spec.js';
import { sleep } from '../base/clock.js';
import { AshlarError } from '../base/errors.js';
import { randomId } from '../base/random.js';
import type { ServerId } from '../protocol/layout/layout.js';
import type { Placement, Rule } from '../protocol/layout/placement.js';
import type { Command, Server, Volume } from '../protocol/layout/records.js';
import { BEAT_MS } from '../protocol/layout/timing.js';
import { ROUNDS_CHUNK_BYTES } from '../protocol/rounds/encoding.js';
import { runsRounds } from '../protocol/rounds/members.js';
import type { Context } from './context.js';
import type { Gateways } from './gateways.js';
import { clusterStatus, specOf, volumeInfo } from './reports.js';
import type { Servers } from './servers.js';
import type { Surveys } from './surveys.js';

export interface AdminOptions {
  context: Context;
  servers: Servers;
  gateways: Gateways;
  surveys: Surveys;
  placement(chosen?: Map<ServerId, number>): Placement;
  chunkBytes: number;
}

const raced = (what: string): AshlarError =>
  new AshlarError('unavailable', `the cluster changed while ${what}; try again`);

/** Each call first passes through the log, so that it sees every call that finished before it, at any manager. */
export class ManagerAdmin implements Admin {
  private readonly context: Context;
  /** Placements on their way through the log, so that volumes created together do not all choose alike. */
  private readonly placing = new Map<ServerId, number>();

  constructor(private readonly options: AdminOptions) {
    this.context = options.context;
  }

  /** It does not pass through the log, so it answers without a majority too. */
  status(): Promise<ClusterStatus> {
    return Promise.resolve(this.currentStatus());
  }

  currentStatus(): ClusterStatus {
    return clusterStatus(this.context, this.options.servers, this.options.gateways);
  }

  async createVolume(request: VolumeSpec): Promise<VolumeInfo> {
    const { state } = this.context;
    const spec = specOf(request);
    const chunkBytes = Math.min(this.options.chunkBytes, runsRounds(spec) ? ROUNDS_CHUNK_BYTES : Infinity);
    checkSpec(spec);
    await this.catchUp();
    if (!state.named(spec.name)) {
      await this.place(spec, Math.ceil(spec.sizeBytes / chunkBytes), (placement) => ({
        type: 'create',
        spec,
        chunkBytes,
        placement,
      }));
    }
    const volume = state.named(spec.name);
    if (!volume) throw raced(`${spec.name} was being placed`);
    const differences = (Object.keys(spec) as (keyof VolumeSpec)[])
      .filter((key) => volume[key] !== spec[key])
      .map((key) => `${key} is ${JSON.stringify(volume[key])}, not ${JSON.stringify(spec[key])}`);
    if (differences.length === 0) return this.describe(volume);
    const reason = `the volume ${spec.name} exists with other settings (${differences.join('; ')})`;
    throw new AshlarError('exists', `${reason}; choose another name or delete it`);
  }

  async getVolume(name: string): Promise<VolumeInfo> {
    return this.describe(await this.find(name));
  }

  async listVolumes(): Promise<VolumeInfo[]> {
    const { state } = this.context;
    await this.catchUp();
    const allocation = await this.options.surveys.allocation(undefined);
    return [...state.volumes.values()].map((volume) =>
      volumeInfo(state, this.options.gateways, volume, allocation.get(volume.id) ?? 0),
    );
  }

  async resizeVolume(name: string, sizeBytes: number): Promise<VolumeInfo> {
    const volume = await this.find(name);
    checkSpec({ ...specOf(volume), sizeBytes });
    if (sizeBytes < volume.sizeBytes) {
      throw new AshlarError(
        'out-of-range',
        `the volume ${name} has ${volume.sizeBytes} bytes, and cannot shrink to ${sizeBytes}`,
      );
    }
    const firstChunk = volume.layouts.length;
    const added = Math.ceil(sizeBytes / volume.chunkBytes) - firstChunk;
    await this.place(volume, added, (placement) => ({
      type: 'resize',
      volume: volume.id,
      sizeBytes,
      firstChunk,
      placement,
    }));
    const after = this.lookUp(name);
    if (after.sizeBytes < sizeBytes) throw raced(`${name} was being resized`);
    return this.describe(after);
  }

  async deleteVolume(name: string): Promise<void> {
    const { id, generation } = await this.findUnused(name, undefined);
    await this.context.propose({ type: 'delete', volume: id, generation });
    if (this.context.state.volumes.has(id)) throw raced(`${name} was being deleted`);
  }

  async publishVolume(name: string, node: string): Promise<void> {
    const { state } = this.context;
    const { id } = await this.findUnused(name, node);
    const known = state.nodes.has(node) || this.options.gateways.list().some((gateway) => gateway.node === node);
    if (!known) throw new AshlarError('not-found', `there is no node named ${JSON.stringify(node)} with a gateway`);
    await this.context.propose({ type: 'publish', volume: id, node });
    if (this.lookUp(name).publishedTo !== node) throw raced(`${name} was being published`);
  }

  async unpublishVolume(name: string, node: string): Promise<void> {
    await this.context.propose({ type: 'unpublish', volume: (await this.find(name)).id, node });
  }

  async markInitialised(name: string): Promise<void> {
    await this.context.propose({ type: 'initialise', volume: (await this.find(name)).id });
  }

  async setNode(name: string, labels: Record<string, string>): Promise<void> {
    await this.catchUp();
    const sorted = (of: Record<string, string> | undefined): string => JSON.stringify(of && Object.entries(of).sort());
    if (sorted(this.context.state.nodes.get(name)) !== sorted(labels))
      await this.context.propose({ type: 'node', name, labels });
  }

  async drainServer(server: string, draining: boolean): Promise<void> {
    const chosen = await this.findServers(server);
    if (draining) this.checkRoomWithout(chosen);
    for (const { id } of chosen) await this.context.propose({ type: 'drain', server: id, draining });
  }

  async removeServer(server: string): Promise<void> {
    const { state } = this.context;
    const chosen = await this.findServers(server);
    const chunks = (): number => chosen.reduce((sum, { id }) => sum + state.chunksOf(id).size, 0);
    if (chunks() === 0)
      for (const { id } of chosen) await this.context.propose({ type: 'remove', server: id, forGood: true });
    if (chunks() === 0) return;
    throw new AshlarError(
      'in-use',
      `${server} still holds ${chunks()} replicas; drain it, and wait until it holds none`,
    );
  }

  async startScrub(name: string): Promise<string> {
    const token = `${randomId(this.context.random)}-${name ? (await this.find(name)).id : 0}`;
    await this.scrubProgress(token);
    return token;
  }

  async scrubProgress(token: string): Promise<ScrubProgress> {
    await this.catchUp();
    const id = Number(/^[0-9a-f]{16}-(\d+)$/.exec(token)?.[1]);
    const volume = this.context.state.volumes.get(id);
    if (id !== 0 && !volume)
      throw new AshlarError('not-found', 'there is no such scrub, or its volume has been deleted');
    return this.options.surveys.scrub(token, volume);
  }

  private async catchUp(): Promise<void> {
    if (!this.context.view()) {
      throw new AshlarError(
        'unavailable',
        'the managers have no majority, so nothing can change; start the missing ones',
      );
    }
    await this.context.propose({ type: 'barrier' });
  }

  private lookUp(name: string): Volume {
    const volume = this.context.state.named(name);
    if (!volume) throw new AshlarError('not-found', `there is no volume named ${JSON.stringify(name)}`);
    return volume;
  }

  private async find(name: string): Promise<Volume> {
    await this.catchUp();
    return this.lookUp(name);
  }

  /** A volume that no node but `except` has. The news that a client has just closed it gets a moment to arrive. */
  private async findUnused(name: string, except: string | undefined): Promise<Volume> {
    const user = (volume: Volume): string | undefined => {
      const nodes = volume.publishedTo ? [volume.publishedTo] : this.options.gateways.usersOf(volume);
      return nodes.find((node) => node !== except);
    };
    if (user(await this.find(name))) await sleep(this.context.clock, 2 * BEAT_MS);
    const volume = this.lookUp(name);
    const node = user(volume);
    if (node)
      throw new AshlarError('in-use', `the volume ${name} is in use on ${node}; detach or close it there first`);
    return volume;
  }

  private async findServers(nameOrId: string): Promise<Server[]> {
    await this.catchUp();
    const found = [...this.context.state.servers.values()].filter(
      ({ id, name }) => id === nameOrId || name === nameOrId,
    );
    if (found.length === 0)
      throw new AshlarError('not-found', `there is no chunk server named ${JSON.stringify(nameOrId)}`);
    return found;
  }

  /** Refuses a drain that could never finish. */
  private checkRoomWithout(leaving: Server[]): void {
    const { state } = this.context;
    const placement = this.options.placement();
    const staying = [...state.servers.values()].filter((server) => !server.draining && !leaving.includes(server));
    const domains = new Map<string, number>();
    for (const volume of state.volumes.values()) {
      if (!domains.has(volume.failureDomain)) {
        const names = staying.flatMap(({ id }) => placement.domain(id, volume) ?? []);
        domains.set(volume.failureDomain, new Set(names).size);
      }
      const left = domains.get(volume.failureDomain)!;
      const affected = volume.layouts.some(({ members, away }) =>
        leaving.some(({ id }) => members.includes(id) || away.includes(id)),
      );
      if (left >= volume.replicas || !affected) continue;
      const reason = `the volume ${volume.name} needs ${volume.replicas} failure domains, and ${left} would be left`;
      throw new AshlarError('in-use', `cannot drain ${leaving[0]?.name}: ${reason}; add a server first`);
    }
  }

  private async place(rule: Rule, chunks: number, command: (placement: ServerId[][]) => Command): Promise<void> {
    const placement = this.options.placement(this.placing);
    const chosen = Array.from({ length: chunks }, () => placement.place(rule));
    try {
      await this.context.propose(command(chosen));
    } finally {
      for (const server of chosen.flat()) placement.count(server, -1);
    }
  }

  /** A volume that was never attached has no data to ask about. */
  private async describe(volume: Volume): Promise<VolumeInfo> {
    const allocation = volume.generation > 0 ? await this.options.surveys.allocation(volume) : undefined;
    return volumeInfo(this.context.state, this.options.gateways, volume, allocation?.get(volume.id) ?? 0);
  }
}
