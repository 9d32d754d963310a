import type { Admin, ServerInfo, VolumeSpec } from '../../admin/api.js';
import { AshlarError } from '../../base/errors.js';
import { GiB, MiB } from '../../base/geometry.js';
import { formatSize } from '../../base/units.js';

/** With less room than this, a volume could not even be formatted. */
const LEAST_ROOM_BYTES = 16 * MiB;

const nodeCount = (servers: ServerInfo[]): number => new Set(servers.map(({ node }) => node)).size;
const roundedDown = (bytes: number): string => formatSize(bytes - (bytes % (bytes >= GiB ? GiB : MiB)));

/**
 * Why a new, empty volume should not be made, if there is a reason. Volumes are thin and may together promise more than
 * there is. But one that could take no write, or could never be filled, is a mistake that its pod would learn of as an
 * I/O error. Too few nodes or failure domains are left to the managers, whose refusal says so.
 */
export async function lackOfRoom(
  admin: Admin,
  spec: VolumeSpec,
  overcommit: boolean,
): Promise<AshlarError | undefined> {
  const { sizeBytes, replicas } = spec;
  const room = await admin.capacity({ ...spec, failureDomain: '' });
  if (room >= sizeBytes) return undefined;
  const servers = (await admin.status()).servers.filter(({ draining }) => !draining);
  const copies = `${replicas} ${replicas === 1 ? 'replica' : 'replicas'}`;
  if (room < LEAST_ROOM_BYTES && nodeCount(servers.filter(({ state }) => state === 'up')) >= replicas) {
    const advice = 'delete volumes or snapshots, run fstrim, or add disks';
    return new AshlarError('no-space', `the disks have no room for a volume with ${copies}: ${advice}`);
  }
  const most = servers.reduce((sum, { capacityBytes }) => sum + capacityBytes, 0) / replicas;
  if (overcommit || sizeBytes <= most || nodeCount(servers) < replicas) return undefined;
  return new AshlarError(
    'no-space',
    `there is no room for ${formatSize(sizeBytes)} with ${copies}, since even empty the disks would hold ` +
      `${roundedDown(most)}: ask for less, add disks, or use a StorageClass with overcommit: "true"`,
  );
}
