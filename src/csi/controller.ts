import type { Admin, VolumeInfo, VolumeSpec } from '../admin/api.js';
import { AshlarError, messageOf } from '../base/errors.js';
import type { ControllerHandlers } from '../generated/csi/v1/Controller.js';
import { accessesOf, accessOf, minBytesFor } from './capability.js';
import type { Operations, Step } from './operations.js';
import { invalid, required, unlessGone, volumeIdFor, volumeNamed } from './request.js';
import type { Service } from './server.js';
import { mismatch, ownParameters, settingsFor, sizesFor } from './volume-spec.js';

const CAPABILITIES = ['CREATE_DELETE_VOLUME', 'PUBLISH_UNPUBLISH_VOLUME', 'SINGLE_NODE_MULTI_WRITER'] as const;

function refuseMutable(parameters: Record<string, string>): void {
  if (Object.keys(parameters).length > 0) {
    throw invalid("a volume's parameters cannot be changed: set them in the StorageClass, not a VolumeAttributesClass");
  }
}

/**
 * The provisioner forgets a volume whose creation failed with a final code. So only a manager's refusal is passed on
 * as one, and any failure that leaves the outcome open is `unavailable`.
 */
async function createOrFind(admin: Admin, step: Step, spec: VolumeSpec): Promise<VolumeInfo> {
  const open = (cause: unknown): AshlarError =>
    new AshlarError('unavailable', `volume ${spec.name} may or may not exist yet: ${messageOf(cause)}`, { cause });
  try {
    return await step('creating the volume', () => admin.createVolume(spec));
  } catch (error) {
    if (!(error instanceof AshlarError)) throw open(error);
    if (error.code !== 'exists') throw error;
  }
  return step('looking up the volume', () => admin.getVolume(spec.name)).catch((error) => Promise.reject(open(error)));
}

export const controllerService = (admin: Admin, operations: Operations): Service<ControllerHandlers> => ({
  ControllerGetCapabilities: () => ({ capabilities: CAPABILITIES.map((type) => ({ rpc: { type } })) }),

  async CreateVolume(request) {
    const name = volumeIdFor(request.name);
    const sizes = sizesFor(request.capacityRange, minBytesFor(accessesOf(request.volumeCapabilities, 'invalid')));
    const settings = settingsFor(request.parameters);
    refuseMutable(request.mutableParameters);
    if (request.volumeContentSource) {
      throw invalid('a volume cannot be made from a snapshot or another volume: remove the dataSource');
    }
    const volume = await operations.run('CreateVolume', name, (step) =>
      createOrFind(admin, step, { ...settings, name, sizeBytes: sizes.preferred }),
    );
    const difference = mismatch(volume, sizes, settings);
    if (difference) throw new AshlarError('exists', `volume ${name} already exists, but ${difference}`);
    return { volume: { volumeId: name, capacityBytes: volume.sizeBytes } };
  },

  DeleteVolume: ({ volumeId }) =>
    unlessGone(() =>
      operations.run('DeleteVolume', volumeNamed(volumeId), (step) =>
        step('deleting the volume', () => admin.deleteVolume(volumeId)),
      ),
    ),

  async ControllerPublishVolume({ volumeId, nodeId, volumeCapability, readonly }) {
    required('node_id', nodeId);
    accessOf(volumeCapability, 'invalid');
    if (readonly) throw invalid('a volume cannot be attached read-only: publish it read-only on the node instead');
    await operations.run('ControllerPublishVolume', volumeNamed(volumeId), (step) =>
      step('reserving the volume for its node', () => admin.publishVolume(volumeId, nodeId)),
    );
    return {};
  },

  ControllerUnpublishVolume: ({ volumeId, nodeId }) =>
    unlessGone(() =>
      operations.run('ControllerUnpublishVolume', volumeNamed(volumeId), (step) =>
        step('fencing its node', () => admin.unpublishVolume(volumeId, nodeId)),
      ),
    ),

  async ValidateVolumeCapabilities({ volumeId, volumeCapabilities, parameters, mutableParameters }) {
    if (volumeCapabilities.length === 0) throw invalid('volume_capabilities is missing');
    const volume = await admin.getVolume(volumeNamed(volumeId));
    try {
      refuseMutable(mutableParameters);
      const least = minBytesFor(accessesOf(volumeCapabilities, 'invalid'));
      const settings = Object.keys(ownParameters(parameters)).length > 0 ? settingsFor(parameters) : {};
      const message = mismatch(volume, { least, most: Infinity }, settings);
      return message ? { message } : { confirmed: { volumeCapabilities, parameters } };
    } catch (error) {
      if (error instanceof AshlarError) return { message: error.message };
      throw error;
    }
  },
});
