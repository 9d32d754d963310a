import type { Admin } from '../../admin/api.js';
import { AshlarError } from '../../base/errors.js';
import { accessOf } from '../capability.js';
import type { Operations } from '../operations.js';
import { invalid, volumeNamed } from '../request.js';
import { redundancyFor, sizesFor } from '../volume-spec.js';
import type { Calls } from './calls.js';
import { checkSharing } from './publications.js';

export const changeCalls = (
  admin: Admin,
  operations: Operations,
): Calls<'ControllerExpandVolume' | 'ControllerModifyVolume'> => ({
  async ControllerExpandVolume({ volumeId, capacityRange, volumeCapability }) {
    const name = volumeNamed(volumeId);
    if (!capacityRange?.requiredBytes && !capacityRange?.limitBytes) throw invalid('capacity_range is missing');
    const { least, most } = sizesFor(capacityRange, 1);
    const access = volumeCapability && accessOf(volumeCapability, 'invalid');
    if (access?.readerOnly && !access.block) {
      throw invalid('a read-only file system cannot grow: clone it into a larger ReadWriteOnce claim');
    }
    const { sizeBytes } = await operations.run('ControllerExpandVolume', name, async (step) => {
      const volume = await step('looking up the volume', () => admin.getVolume(name));
      if (access) checkSharing(volume, access);
      if (volume.sizeBytes > most) {
        const reason = `volume ${name} has ${volume.sizeBytes} bytes, and cannot shrink to ${most}`;
        throw new AshlarError('out-of-range', `${reason}: copy its data to a smaller volume instead`);
      }
      return volume.sizeBytes >= least ? volume : step('growing the volume', () => admin.resizeVolume(name, least));
    });
    // Even a raw device keeps its size until its node is told.
    return { capacityBytes: sizeBytes, nodeExpansionRequired: true };
  },

  async ControllerModifyVolume({ volumeId, mutableParameters }) {
    await operations.run('ControllerModifyVolume', volumeNamed(volumeId), async (step) => {
      const volume = await step('looking up the volume', () => admin.getVolume(volumeId));
      const redundancy = redundancyFor(volume, mutableParameters);
      await step('changing its redundancy', () => admin.setRedundancy(volumeId, redundancy));
    });
    return {};
  },
});
