import type { CreateOptions, Redundancy, VolumeInfo, VolumeSpec } from '../../admin/api.js';
import { checkSpec } from '../../admin/spec.js';
import { AshlarError } from '../../base/errors.js';
import { formatSize } from '../../base/units.js';
import type { ServerId } from '../../protocol/layout/layout.js';
import type { Rule } from '../../protocol/layout/placement.js';
import { isSnapshot, type Command, type Purpose, type Volume } from '../../protocol/layout/records.js';
import { specOf } from '../../protocol/layout/volumes.js';
import { ROUNDS_CHUNK_BYTES } from '../../protocol/rounds/encoding.js';
import { runsRounds } from '../../protocol/rounds/members.js';
import { sourceOf, volumeInfo } from '../reports.js';
import { awaitCopies, awaitFormed, catchUp, find, lookUp, raced, type Desk } from './desk.js';
import { unused } from './publications.js';

export class Volumes {
  /** Placements on their way through the log, so that volumes created together do not all choose alike. */
  private readonly placing = new Map<ServerId, number>();

  constructor(private readonly desk: Desk) {}

  async create(request: VolumeSpec, options: CreateOptions = {}): Promise<VolumeInfo> {
    const { desk } = this;
    const { fromSnapshot = '', fromVolume = '', node: home = '', claim } = options;
    const purpose: Purpose = { home, ...(claim && { claim: { namespace: claim.namespace, name: claim.name } }) };
    const spec = specOf(request);
    checkSpec(spec);
    if (fromSnapshot && fromVolume) throw new AshlarError('invalid', 'a volume has one source: a snapshot or a volume');
    await catchUp(desk);
    if (!desk.context.state.named(spec.name)) {
      const source = fromSnapshot ? lookUp(desk, fromSnapshot, 'snapshot') : fromVolume && lookUp(desk, fromVolume);
      await (source ? this.clone(source, spec, purpose) : this.createEmpty(spec, purpose));
    }
    const volume = desk.context.state.named(spec.name);
    if (!volume) throw raced(`${spec.name} was being placed`);
    checkSame({ ...specOf(volume), ...sourceOf(volume) }, { ...spec, fromSnapshot, fromVolume });
    await awaitFormed(desk, volume);
    return this.describe(lookUp(desk, spec.name));
  }

  async get(name: string): Promise<VolumeInfo> {
    return this.describe(await find(this.desk, name));
  }

  async list(): Promise<VolumeInfo[]> {
    const { context, gateways, surveys } = this.desk;
    await catchUp(this.desk);
    const allocation = await surveys.allocation(undefined);
    return [...context.state.volumes.values()]
      .filter((volume) => !isSnapshot(volume))
      .map((volume) => volumeInfo(context.state, gateways, volume, allocation.get(volume.id) ?? 0));
  }

  async resize(name: string, sizeBytes: number): Promise<VolumeInfo> {
    const volume = await find(this.desk, name);
    checkSpec({ ...specOf(volume), sizeBytes });
    if (sizeBytes < volume.sizeBytes) {
      const reason = `the volume ${name} has ${volume.sizeBytes} bytes, and cannot shrink to ${sizeBytes}`;
      throw new AshlarError('out-of-range', reason);
    }
    await awaitCopies(this.desk, volume);
    const firstChunk = volume.layouts.length;
    const added = Math.ceil(sizeBytes / volume.chunkBytes) - firstChunk;
    await this.place({ ...volume, sizeBytes }, added, (placement) => ({
      type: 'resize',
      volume: volume.id,
      sizeBytes,
      firstChunk,
      placement,
    }));
    const after = lookUp(this.desk, name);
    if (after.sizeBytes < sizeBytes) throw raced(`${name} was being resized`);
    return this.describe(after);
  }

  async setRedundancy(name: string, request: Redundancy): Promise<VolumeInfo> {
    const { desk } = this;
    const volume = await find(desk, name);
    const { replicas, minReplicas, readQuorum, writeQuorum } = request;
    const redundancy = { replicas, minReplicas, readQuorum, writeQuorum };
    const spec = { ...specOf(volume), ...redundancy };
    checkSpec(spec);
    if (runsRounds(volume) && replicas !== volume.replicas) {
      const advice = 'copy its data to a new volume';
      throw new AshlarError('invalid', `a shared "quorum" volume keeps its ${volume.replicas} replicas; ${advice}`);
    }
    if (replicas > volume.replicas) desk.placement().place(spec);
    await awaitFormed(desk, volume);
    await desk.context.propose({ type: 'redundancy', volume: volume.id, redundancy });
    return this.describe(lookUp(desk, name));
  }

  async delete(name: string): Promise<void> {
    const { desk } = this;
    await awaitCopies(desk, await find(desk, name));
    const { id, generation } = await unused(desk, name);
    await desk.context.propose({ type: 'delete', volume: id, generation });
    if (desk.context.state.volumes.has(id)) throw raced(`${name} was being deleted`);
  }

  private createEmpty(spec: VolumeSpec, purpose: Purpose): Promise<void> {
    const chunkBytes = Math.min(this.desk.chunkBytes, runsRounds(spec) ? ROUNDS_CHUNK_BYTES : Infinity);
    const chunks = Math.ceil(spec.sizeBytes / chunkBytes);
    return this.place({ ...spec, ...purpose }, chunks, (placement) => ({
      type: 'create',
      spec,
      chunkBytes,
      placement,
      ...purpose,
    }));
  }

  private async clone(source: Volume, spec: VolumeSpec, purpose: Purpose): Promise<void> {
    checkCopy(source, spec);
    if (spec.replicas > source.replicas || spec.failureDomain !== source.failureDomain)
      this.desk.placement().place(spec);
    await awaitFormed(this.desk, source);
    const added = Math.ceil(spec.sizeBytes / source.chunkBytes) - source.layouts.length;
    await this.place({ ...spec, ...purpose }, added, (placement) => ({
      type: 'clone',
      source: source.id,
      spec,
      placement,
      ...purpose,
    }));
  }

  private async place(rule: Rule, chunks: number, command: (placement: ServerId[][]) => Command): Promise<void> {
    const placement = this.desk.placement(this.placing);
    const chosen = Array.from({ length: chunks }, () => placement.place(rule));
    try {
      await this.desk.context.propose(command(chosen));
    } finally {
      for (const server of chosen.flat()) placement.count(server, -1);
    }
  }

  /** A volume that was never attached, nor copied from one that was, has no data to ask about. */
  private async describe(volume: Volume): Promise<VolumeInfo> {
    const { context, gateways, surveys } = this.desk;
    const allocation = volume.generation > 0 ? await surveys.allocation(volume) : undefined;
    return volumeInfo(context.state, gateways, volume, allocation?.get(volume.id) ?? 0);
  }
}

function checkSame<T extends VolumeSpec>(found: T, asked: T): void {
  const differences = (Object.keys(asked) as (keyof T & string)[])
    .filter((key) => found[key] !== asked[key])
    .map((key) => `${key} is ${JSON.stringify(found[key])}, not ${JSON.stringify(asked[key])}`);
  if (differences.length === 0) return;
  const reason = `the volume ${asked.name} exists with other settings (${differences.join('; ')})`;
  throw new AshlarError('exists', `${reason}; choose another name or delete it`);
}

/** Rounds store their blocks in a way of their own, and count on a fixed number of replicas. */
function checkCopy(source: Volume, spec: VolumeSpec): void {
  const { name, sizeBytes, replicas } = source;
  if (spec.sizeBytes < sizeBytes) {
    const sizes = `${formatSize(sizeBytes)} (${sizeBytes} bytes)`;
    throw new AshlarError('out-of-range', `a copy of ${name} needs at least ${sizes}; ask for that much or more`);
  }
  if (runsRounds(source) && !(runsRounds(spec) && spec.replicas === replicas))
    throw new AshlarError('invalid', `a copy of ${name} must be like it: shared, "quorum", with ${replicas} replicas`);
  if (runsRounds(spec) && !runsRounds(source))
    throw new AshlarError('invalid', `a copy of ${name} cannot be both shared and "quorum"; use protocol "mirror"`);
}
