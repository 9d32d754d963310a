import type { Admin, VolumeInfo, VolumeSettings } from '../../admin/api.js';
import { MAX_VOLUME_BYTES } from '../../base/geometry.js';
import type { GetCapacityRequest__Output } from '../../generated/csi/v1/GetCapacityRequest.js';
import { accessOf, needsSharing } from '../capability.js';
import { conditionOf, troublesOf } from '../health.js';
import { failedWith, volumeNamed } from '../request.js';
import { settingsFor } from '../volume-spec.js';
import { type Calls, pageOf } from './calls.js';
import { volumeMessage } from './volumes.js';

const entryOf = (volume: VolumeInfo) => ({
  volume: volumeMessage(volume),
  status: {
    publishedNodeIds: volume.publications.map(({ node }) => node),
    volumeCondition: conditionOf(troublesOf(volume)),
  },
});

const healthOf = (volume: VolumeInfo) => ({ volumeId: volume.name, healthStatuses: troublesOf(volume) });

/** Undefined if no volume could be made with them. */
function settingsOf({ parameters, volumeCapabilities }: GetCapacityRequest__Output): VolumeSettings | undefined {
  try {
    return settingsFor(parameters, volumeCapabilities.map((one) => accessOf(one, 'invalid')).some(needsSharing));
  } catch (error) {
    if (failedWith(error, 'invalid')) return undefined;
    throw error;
  }
}

export const reportCalls = (
  admin: Admin,
): Calls<
  'ListVolumes' | 'ControllerGetVolume' | 'ControllerListVolumeHealth' | 'ControllerGetVolumeHealth' | 'GetCapacity'
> => ({
  ListVolumes: (page) => pageOf(page, () => admin.listVolumes(), entryOf),
  ControllerGetVolume: async ({ volumeId }) => entryOf(await admin.getVolume(volumeNamed(volumeId))),

  ControllerListVolumeHealth: (page) =>
    pageOf(page, async () => (await admin.listVolumes()).filter(({ health }) => health !== 'healthy'), healthOf),
  ControllerGetVolumeHealth: async ({ volumeId }) => ({
    volumeHealth: healthOf(await admin.getVolume(volumeNamed(volumeId))),
  }),

  /**
   * Volumes are thin, so the largest is given as Ashlar's limit, whatever the room and even for a class that can make
   * none. A claim that the scheduler held back would say only that it waits for a pod, and one that reaches
   * CreateVolume is told what to change. No other node would do better.
   */
  async GetCapacity(request) {
    const settings = settingsOf(request);
    return {
      availableCapacity: settings ? await admin.capacity(settings) : 0,
      maximumVolumeSize: { value: MAX_VOLUME_BYTES },
    };
  },
});
