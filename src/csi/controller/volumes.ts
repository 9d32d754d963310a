import type { Admin, CreateOptions, Source, VolumeInfo, VolumeSpec } from '../../admin/api.js';
import { AshlarError } from '../../base/errors.js';
import type { Volume } from '../../generated/csi/v1/Volume.js';
import type { VolumeContentSource__Output } from '../../generated/csi/v1/VolumeContentSource.js';
import { accessesOf, minBytesFor, needsSharing } from '../capability.js';
import type { Operations, Step } from '../operations.js';
import { failedWith, idFor, invalid, snapshotNamed, unlessGone, volumeNamed } from '../request.js';
import { chosenNode } from '../topology.js';
import { claimOf, classOf, mismatch, ownParameters, redundancyFor, settingsFor, sizesFor } from '../volume-spec.js';
import { type Calls, outcomeOpen, refusedOrOpen } from './calls.js';
import { lackOfRoom } from './room.js';

function sourceOf(content: VolumeContentSource__Output | null | undefined): Source {
  if (!content) return { fromSnapshot: '', fromVolume: '' };
  if (content.snapshot) return { fromSnapshot: snapshotNamed(content.snapshot.snapshotId), fromVolume: '' };
  if (content.volume) return { fromSnapshot: '', fromVolume: volumeNamed(content.volume.volumeId) };
  // To ignore a kind of source from a later specification would hand out an empty volume in place of a copy.
  throw invalid('the dataSource must be a VolumeSnapshot or a PersistentVolumeClaim');
}

export function volumeMessage({ name, sizeBytes, fromSnapshot, fromVolume }: VolumeInfo): Volume {
  const volume: Volume = { volumeId: name, capacityBytes: sizeBytes };
  if (fromSnapshot) volume.contentSource = { snapshot: { snapshotId: fromSnapshot } };
  else if (fromVolume) volume.contentSource = { volume: { volumeId: fromVolume } };
  return volume;
}

async function createOrFind(admin: Admin, step: Step, spec: VolumeSpec, options: CreateOptions): Promise<VolumeInfo> {
  try {
    return await step('creating the volume', () => admin.createVolume(spec, options));
  } catch (error) {
    if (failedWith(error, 'not-found')) {
      throw new AshlarError('not-found', `${error.message}: give the claim a dataSource that still exists`);
    }
    if (!failedWith(error, 'exists')) throw error;
  }
  return step('looking up the volume', () => admin.getVolume(spec.name)).catch((error) =>
    Promise.reject(outcomeOpen(`volume ${spec.name}`, error)),
  );
}

/** 0 if there is no source, or if it is gone: the copy may have been made before that. */
async function sizeOfSource(admin: Admin, { fromSnapshot, fromVolume }: Source): Promise<number> {
  if (!fromSnapshot && !fromVolume) return 0;
  try {
    return (await (fromSnapshot ? admin.getSnapshot(fromSnapshot) : admin.getVolume(fromVolume))).sizeBytes;
  } catch (error) {
    if (failedWith(error, 'not-found')) return 0;
    throw error;
  }
}

export const volumeCalls = (
  admin: Admin,
  operations: Operations,
): Calls<'CreateVolume' | 'DeleteVolume' | 'ValidateVolumeCapabilities'> => ({
  async CreateVolume(request) {
    const name = idFor(request.name);
    const accesses = accessesOf(request.volumeCapabilities, 'invalid');
    const sizes = sizesFor(request.capacityRange, minBytesFor(accesses));
    const { settings: ofClass, overcommit } = classOf(request.parameters, accesses.some(needsSharing));
    const settings = { ...ofClass, ...redundancyFor(ofClass, request.mutableParameters) };
    const source = sourceOf(request.volumeContentSource);

    const making = operations.run('CreateVolume', name, async (step) => {
      const node = await step('looking up the node', () => chosenNode(admin, request.accessibilityRequirements));
      // A copy for which no size is asked gets its source's.
      const inherited = request.capacityRange?.requiredBytes
        ? 0
        : await step('looking up the source', () => sizeOfSource(admin, source));
      const sizeBytes = inherited ? Math.min(Math.max(inherited, sizes.least), sizes.most) : sizes.preferred;
      const spec = { ...settings, name, sizeBytes };
      // A copy takes no room until it is written, and may be the way out of an accident.
      const lack = request.volumeContentSource
        ? undefined
        : await step('looking for room', () => lackOfRoom(admin, spec, overcommit));
      if (!lack) return createOrFind(admin, step, spec, { ...source, node, claim: claimOf(request.parameters) });
      // An earlier try may have made it while there was room.
      return step('looking up the volume', () => admin.getVolume(name)).catch((error: Error) =>
        Promise.reject(failedWith(error, 'not-found') ? lack : error),
      );
    });
    const volume = await refusedOrOpen(`volume ${name}`, making);
    const difference = mismatch(volume, sizes, { ...settings, ...source });
    if (difference) throw new AshlarError('exists', `volume ${name} already exists, but ${difference}`);
    return { volume: volumeMessage(volume) };
  },

  DeleteVolume: ({ volumeId }) =>
    unlessGone(() =>
      operations.run('DeleteVolume', volumeNamed(volumeId), (step) =>
        step('deleting the volume', () => admin.deleteVolume(volumeId)),
      ),
    ),

  async ValidateVolumeCapabilities({ volumeId, volumeCapabilities, parameters, mutableParameters }) {
    if (volumeCapabilities.length === 0) throw invalid('volume_capabilities is missing');
    const volume = await admin.getVolume(volumeNamed(volumeId));
    try {
      const accesses = accessesOf(volumeCapabilities, 'invalid');
      const shared = volume.shared || accesses.some(needsSharing);
      const ofClass = Object.keys(ownParameters(parameters)).length > 0 ? settingsFor(parameters, shared) : undefined;
      const wanted = { ...ofClass, ...redundancyFor(ofClass ?? volume, mutableParameters), shared };
      const message = mismatch(volume, { least: minBytesFor(accesses), most: Infinity }, wanted);
      return message ? { message } : { confirmed: { volumeCapabilities, parameters, mutableParameters } };
    } catch (error) {
      if (error instanceof AshlarError) return { message: error.message };
      throw error;
    }
  },
});
