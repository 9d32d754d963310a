// What kubelet asks about, every minute and for every volume. None of it reads or writes a volume.
import { readFile } from 'node:fs/promises';
import { setTimeout } from 'node:timers/promises';
import { AshlarError, messageOf } from '../../base/errors.js';
import type { _csi_v1_NodeGetStorageHealthResponse_StorageBackendHealth as BackendTrouble } from '../../generated/csi/v1/NodeGetStorageHealthResponse.js';
import type { VolumeUsage } from '../../generated/csi/v1/VolumeUsage.js';
import { type Trouble, troublesOf } from '../health.js';
import { failedWith } from '../request.js';
import type { Context, NodeParts } from './context.js';
import { deviceBehind, isRawBlock, kernelName, sizeOf, underlying, volumeOn } from './devices.js';
import type { Staged } from './stage.js';
import { runTool } from './tool.js';

/** A report that leaves the managers out is better than none. */
const PATIENCE_MS = 10_000;

async function soon<T>(answer: Promise<T>): Promise<T> {
  const done = new AbortController();
  const late = setTimeout(PATIENCE_MS, undefined, { signal: done.signal }).then(() => {
    throw new AshlarError('unavailable', `no answer within ${PATIENCE_MS / 1000} s`);
  });
  return Promise.race([answer, late]).finally(() => done.abort());
}

export async function usageOf({ step }: Context, { path, mount }: Staged): Promise<VolumeUsage[]> {
  if (isRawBlock(mount)) return [{ unit: 'BYTES', total: await sizeOf(await deviceBehind(path, mount)) }];
  const args = ['--file-system', '--format=%S %b %f %a %c %d', path];
  const counts = (await step('measuring', (signal) => runTool('stat', args, signal))).toString().split(' ').map(Number);
  const [unit = 0, blocks = 0, free = 0, available = 0, inodes = 0, freeInodes = 0] = counts;
  return [
    { unit: 'BYTES', total: blocks * unit, used: (blocks - free) * unit, available: available * unit },
    { unit: 'INODES', total: inodes, used: inodes - freeInodes, available: freeInodes },
  ];
}

async function mountTroubles(context: Context, { path, mount }: Staged): Promise<Trouble[]> {
  const number = await underlying(await deviceBehind(path, mount));
  const serves = await soon(volumeOn(context, number)).catch((error) => {
    // An attacher that is being replaced says nothing about the device.
    if (failedWith(error, 'unavailable')) return context.volume;
    throw error;
  });
  if (serves !== context.volume) {
    return [{ status: 'INACCESSIBLE', reason: 'DeviceLost', message: 'its device has failed: restart its pods' }];
  }
  if (mount.fsType !== 'ext4') return [];
  const errors = Number(await readFile(`/sys/fs/ext4/${await kernelName(number)}/errors_count`, 'utf8'));
  const message = `ext4 has recorded ${errors} errors: repair it with e2fsck`;
  return errors > 0 ? [{ status: 'DEGRADED', reason: 'FileSystemErrors', message }] : [];
}

/** What is wrong with the volume as seen from this node, where it may have a mount. */
export async function troublesHere(context: Context, mounted: Staged | undefined): Promise<Trouble[]> {
  const { volume, node, admin } = context;
  const troubles = mounted ? await mountTroubles(context, mounted) : [];
  const taken: Trouble = { status: 'INACCESSIBLE', reason: 'NotAttached', message: 'it is not attached to this node' };
  try {
    const info = await soon(admin.getVolume(volume));
    const published = info.publications.some((publication) => publication.node === node);
    return [...troubles, ...(published ? [] : [taken]), ...troublesOf(info)];
  } catch (error) {
    if (failedWith(error, 'not-found') && !mounted) throw error;
    if (failedWith(error, 'not-found', 'denied')) return [...troubles, taken];
    const message = `the managers cannot be asked about it: ${messageOf(error)}`;
    return [...troubles, { status: 'DEGRADED', reason: 'ManagersUnreachable', message }];
  }
}

/** What keeps this node from using volumes, or puts them at risk. */
export async function storageTroubles({ node, admin, attacher }: NodeParts): Promise<BackendTrouble[]> {
  const [devices, cluster] = await Promise.allSettled([soon(attacher.list()), soon(admin.status())]);
  const troubles: BackendTrouble[] = [];
  const add = (status: BackendTrouble['status'], reason: string, message: string): void =>
    void troubles.push({ status, reason, message });

  if (devices.status === 'rejected') add('STORAGE_UNREACHABLE', 'AttacherDown', messageOf(devices.reason));
  if (cluster.status === 'rejected') add('STORAGE_UNREACHABLE', 'ManagersUnreachable', messageOf(cluster.reason));
  else if (!cluster.value.majority) add('STORAGE_DEGRADED', 'NoMajority', 'the managers have no majority');
  else {
    const { gateways, health } = cluster.value;
    const alive = gateways.some((gateway) => gateway.node === node && gateway.alive);
    if (!alive) add('STORAGE_UNREACHABLE', 'GatewayDown', "the managers do not hear from this node's gateway");
    if (health !== 'healthy') add('STORAGE_DEGRADED', 'ClusterUnhealthy', `"ashlar status" says ${health}`);
  }
  return troubles;
}
