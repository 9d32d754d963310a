import type { Admin, SnapshotInfo } from '../../admin/api.js';
import { AshlarError } from '../../base/errors.js';
import { quote } from '../../base/units.js';
import type { Snapshot } from '../../generated/csi/v1/Snapshot.js';
import type { Operations } from '../operations.js';
import { idFor, invalid, required, snapshotNamed, unlessGone, volumeNamed } from '../request.js';
import { ownParameters } from '../volume-spec.js';
import { type Calls, pageOf, refusedOrOpen } from './calls.js';

const entryOf = ({ name, volume, sizeBytes, createdAt, ready }: SnapshotInfo): { snapshot: Snapshot } => ({
  snapshot: {
    snapshotId: name,
    sourceVolumeId: volume,
    sizeBytes,
    creationTime: { seconds: Math.floor(createdAt / 1000), nanos: Math.floor(createdAt % 1000) * 1e6 },
    readyToUse: ready,
  },
});

export const snapshotCalls = (
  admin: Admin,
  operations: Operations,
): Calls<'CreateSnapshot' | 'DeleteSnapshot' | 'ListSnapshots' | 'GetSnapshot'> => ({
  async CreateSnapshot(request) {
    const name = idFor(request.name);
    const volume = volumeNamed(required('source_volume_id', request.sourceVolumeId));
    const [unknown] = Object.keys(ownParameters(request.parameters));
    if (unknown !== undefined) {
      throw invalid(`unknown parameter ${quote(unknown)}: a VolumeSnapshotClass takes none, so remove it`);
    }
    const snapshot = await operations.runOnSnapshot('CreateSnapshot', name, (step) =>
      refusedOrOpen(
        `snapshot ${name}`,
        step('taking the snapshot', () => admin.createSnapshot(volume, name)),
      ),
    );
    // Success tells an application that paused for the snapshot to go on, so its instant must have passed.
    if (!snapshot.ready) {
      const advice = `see "ashlar volume show ${volume}"`;
      throw new AshlarError('unavailable', `snapshot ${name} waits for the replicas of its volume: ${advice}`);
    }
    return entryOf(snapshot);
  },

  DeleteSnapshot: ({ snapshotId }) =>
    unlessGone(() =>
      operations.runOnSnapshot('DeleteSnapshot', snapshotNamed(snapshotId), (step) =>
        step('deleting the snapshot', () => admin.deleteSnapshot(snapshotId)),
      ),
    ),

  ListSnapshots({ snapshotId, sourceVolumeId, ...page }) {
    const wanted = ({ name, volume }: SnapshotInfo): boolean =>
      (!snapshotId || name === snapshotId) && (!sourceVolumeId || volume === sourceVolumeId);
    return pageOf(page, async () => (await admin.listSnapshots()).filter(wanted), entryOf);
  },

  GetSnapshot: async ({ snapshotId }) => entryOf(await admin.getSnapshot(snapshotNamed(snapshotId))),
});
