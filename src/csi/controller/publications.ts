import type { Admin, VolumeInfo } from '../../admin/api.js';
import { AshlarError } from '../../base/errors.js';
import { type Access, accessOf, needsSharing } from '../capability.js';
import type { Operations } from '../operations.js';
import { invalid, required, unlessGone, volumeNamed } from '../request.js';
import type { Calls } from './calls.js';

export function checkSharing({ name, shared }: VolumeInfo, access: Access): void {
  if (!needsSharing(access) || shared) return;
  throw invalid(`volume ${name} was not created as shared: use ReadWriteOnce, or clone it into a ReadWriteMany claim`);
}

/**
 * The managers let any nodes have a shared volume together, and any readers another. What the access mode promises
 * beyond that is kept here: one node means one, and a file system is never mounted while another node can write.
 */
function checkCompany({ name, publications }: VolumeInfo, node: string, access: Access): void {
  const other = publications.find(
    (other) => other.node !== node && (!access.manyNodes || (!access.block && !other.readOnly)),
  );
  if (other) throw new AshlarError('in-use', `volume ${name} is in use on ${other.node}: stop its pods there first`);
}

export const publicationCalls = (
  admin: Admin,
  operations: Operations,
): Calls<'ControllerPublishVolume' | 'ControllerUnpublishVolume'> => ({
  async ControllerPublishVolume({ volumeId, nodeId, volumeCapability, readonly }) {
    required('node_id', nodeId);
    const access = accessOf(volumeCapability, 'invalid');
    await operations.run('ControllerPublishVolume', volumeNamed(volumeId), async (step) => {
      const volume = await step('looking up the volume', () => admin.getVolume(volumeId));
      checkSharing(volume, access);
      checkCompany(volume, nodeId, access);
      const readOnly = readonly || access.readerOnly;
      await step('reserving the volume for its node', () => admin.publishVolume(volumeId, nodeId, readOnly));
    });
    return {};
  },

  ControllerUnpublishVolume: ({ volumeId, nodeId }) =>
    unlessGone(() =>
      operations.run('ControllerUnpublishVolume', volumeNamed(volumeId), (step) =>
        step('fencing its node', () => admin.unpublishVolume(volumeId, nodeId)),
      ),
    ),
});
