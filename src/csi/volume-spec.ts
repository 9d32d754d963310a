import type { Claim, Redundancy, Source, VolumeInfo, VolumeSettings } from '../admin/api.js';
import { parseSettings, roundSize } from '../admin/spec.js';
import { AshlarError } from '../base/errors.js';
import { BLOCK, GiB, MAX_VOLUME_BYTES } from '../base/geometry.js';
import { formatSize, quote } from '../base/units.js';
import type { CapacityRange__Output } from '../generated/csi/v1/CapacityRange.js';
import { invalid } from './request.js';

const DEFAULT_BYTES = GiB;

/** The sizes that satisfy a request, and the one that a new volume gets. */
export interface Sizes {
  least: number;
  most: number;
  preferred: number;
}

/** A request below `minBytes`, the least that its file system needs, is raised to that unless its limit forbids it. */
export function sizesFor(range: CapacityRange__Output | null, minBytes: number): Sizes {
  const { requiredBytes, limitBytes } = range ?? { requiredBytes: 0, limitBytes: 0 };
  if (requiredBytes < 0 || limitBytes < 0) throw invalid('capacity_range must not be negative');
  if (limitBytes > 0 && requiredBytes > limitBytes) {
    throw invalid(`the required size, ${requiredBytes} bytes, is above the limit of ${limitBytes}`);
  }
  if (requiredBytes > MAX_VOLUME_BYTES) {
    throw new AshlarError('out-of-range', `a volume holds at most ${formatSize(MAX_VOLUME_BYTES)}: ask for less`);
  }
  const least = roundSize(Math.max(requiredBytes, minBytes));
  const most = Math.floor((limitBytes || Infinity) / BLOCK) * BLOCK;
  if (least > most) {
    const reason = minBytes > limitBytes && minBytes > BLOCK ? 'its file system needs that' : 'sizes are whole blocks';
    throw new AshlarError(
      'out-of-range',
      `the volume would have ${least} bytes, because ${reason}: raise its limit of ${limitBytes}`,
    );
  }
  return { least, most, preferred: requiredBytes > 0 ? least : Math.min(DEFAULT_BYTES, most) };
}

/** Keys under csi.storage.k8s.io/ are Kubernetes' own, such as the name of the claim. */
export const ownParameters = (parameters: Record<string, string>): Record<string, string> =>
  Object.fromEntries(Object.entries(parameters).filter(([key]) => !key.startsWith('csi.storage.k8s.io/')));

/** A StorageClass's parameters: a volume's settings, and whether it may be larger than the disks. */
export function classOf(
  parameters: Record<string, string>,
  shared = false,
): { settings: VolumeSettings; overcommit: boolean } {
  const { overcommit = 'false', ...settings } = ownParameters(parameters);
  const choice = overcommit.trim().toLowerCase();
  if (choice !== 'true' && choice !== 'false') throw invalid(`overcommit is ${quote(overcommit)}: use true or false`);
  return { settings: parseSettings(settings, shared), overcommit: choice === 'true' };
}

export const settingsFor = (parameters: Record<string, string>, shared = false): VolumeSettings =>
  classOf(parameters, shared).settings;

/** The PersistentVolumeClaim that a volume is for, as the provisioner names it. */
export function claimOf(parameters: Record<string, string>): Claim | undefined {
  const { 'csi.storage.k8s.io/pvc/namespace': namespace, 'csi.storage.k8s.io/pvc/name': name } = parameters;
  return namespace && name ? { namespace, name } : undefined;
}

const MUTABLE = ['replicas', 'minReplicas', 'readQuorum', 'writeQuorum'];

/**
 * A volume's redundancy under a VolumeAttributesClass. What the class leaves out stays as it is while `replicas` does.
 * When `replicas` changes it takes its default, except that a mirror keeps a `minReplicas` that someone chose.
 */
export function redundancyFor(current: VolumeSettings, mutableParameters: Record<string, string>): Redundancy {
  const given = ownParameters(mutableParameters);
  const fixed = Object.keys(given).find((key) => !MUTABLE.includes(key));
  if (fixed !== undefined) {
    throw invalid(`a VolumeAttributesClass cannot set ${quote(fixed)}: its parameters are ${MUTABLE.join(', ')}`);
  }
  const { protocol, shared } = current;
  const parse = (parameters: Record<string, string | number>): VolumeSettings => {
    const texts = Object.entries({ protocol, replicas: current.replicas, ...parameters });
    return parseSettings(Object.fromEntries(texts.map(([key, value]) => [key, String(value)])), shared);
  };
  const count = given.replicas === undefined ? current.replicas : parse({ replicas: given.replicas }).replicas;
  const kept: Partial<Redundancy> = {};
  if (protocol === 'quorum') {
    if (count === current.replicas)
      Object.assign(kept, { readQuorum: current.readQuorum, writeQuorum: current.writeQuorum });
  } else if (current.minReplicas !== parse({}).minReplicas) kept.minReplicas = Math.min(current.minReplicas, count);
  const { replicas, minReplicas, readQuorum, writeQuorum } = parse({ ...kept, ...given });
  return { replicas, minReplicas, readQuorum, writeQuorum };
}

/** How an existing volume differs from what is asked for, or undefined if it will do. */
export function mismatch(
  volume: VolumeInfo,
  sizes: Omit<Sizes, 'preferred'>,
  settings: Partial<VolumeSettings & Source>,
): string | undefined {
  const { sizeBytes } = volume;
  if (sizeBytes < sizes.least) return `it has ${sizeBytes} bytes, and at least ${sizes.least} are needed`;
  if (sizeBytes > sizes.most) return `it has ${sizeBytes} bytes, and the limit is ${sizes.most}`;
  const key = (Object.keys(settings) as (keyof typeof settings)[]).find((key) => volume[key] !== settings[key]);
  return key && `its ${key} is ${JSON.stringify(volume[key])}, not ${JSON.stringify(settings[key])}`;
}
