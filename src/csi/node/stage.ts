import { join } from 'node:path';
import type { VolumeInfo } from '../../admin/api.js';
import { AshlarError, messageOf } from '../../base/errors.js';
import { type Access, needsSharing } from '../capability.js';
import { FILE_SYSTEMS, isFsType } from '../file-systems.js';
import { PendingError } from '../operations.js';
import { digest } from '../request.js';
import type { Context } from './context.js';
import { deviceBehind, isRawBlock, kernelName, leadsToAnother, removeViews, stillWorks, volumeOn } from './devices.js';
import { ensureFileSystem, markInitialised } from './format.js';
import { growMounted, growUnmounted } from './grow.js';
import { makeMountPoint, removeMountPoint } from './mount-point.js';
import { mount, type Mount, readMounts, unmount } from './mounts.js';
import { ToolError } from './tool.js';

/** A file system is staged on the directory itself, and a raw device on a file in it. */
const stagedPath = (directory: string, block: boolean): string => (block ? join(directory, 'device') : directory);

export interface Staged {
  path: string;
  mount: Mount;
}

export async function findStaged(directory: string): Promise<Staged | undefined> {
  const mounts = await readMounts();
  const path = [directory, stagedPath(directory, true)].find((path) => mounts.has(path));
  return path === undefined ? undefined : { path, mount: mounts.get(path)! };
}

const optionsOf = ({ mountFlags, readOnly }: Access): string => digest(JSON.stringify([mountFlags, readOnly]));

/** Why what is staged cannot be used in this way, or undefined. */
function conflict({ mount }: Staged, { block, fsType }: Access): string | undefined {
  if (isRawBlock(mount)) return block ? undefined : 'as a raw block device';
  return block || (fsType ?? mount.fsType) !== mount.fsType ? `as ${mount.fsType}` : undefined;
}

/** The staged mount goes last, since a retry finds the rest through it. */
async function removeStaged(context: Context, { path, mount }: Staged): Promise<void> {
  const { step } = context;
  if (!isRawBlock(mount)) return unmount(step, path);
  if (!(await leadsToAnother(context, path, mount))) await removeViews(context, path);
  await removeMountPoint(step, path);
}

/**
 * What is staged in the directory, if it still leads to the volume. A mount whose attacher has died leads nowhere, and
 * is removed.
 */
async function liveStaged(context: Context, directory: string): Promise<Staged | undefined> {
  const { volume, state, log } = context;
  const staged = await findStaged(directory);
  if (!staged) return undefined;
  if ((await volumeOn(context, await deviceBehind(staged.path, staged.mount))) === volume) return staged;
  if (!(await state.uses(volume)).has(staged.path)) {
    throw new AshlarError('exists', `something other than volume ${volume} is mounted at ${staged.path}`);
  }
  // Pods keep the old mount, and two working mounts of one file system would destroy it.
  if (!isRawBlock(staged.mount) && (await stillWorks(context, staged.mount))) {
    throw new AshlarError(
      'in-use',
      `volume ${volume} is mounted through a device of another attacher: stop its pods first`,
    );
  }
  log.warn({ volume, path: staged.path }, 'replacing a mount whose device has gone; pods that hold it must restart');
  await removeStaged(context, staged);
  return undefined;
}

const stagedElsewhere = async ({ volume, state }: Context, directory: string): Promise<string | undefined> =>
  [...(await state.uses(volume))].find(
    ([path, { role }]) => role === 'staged' && path !== directory && path !== stagedPath(directory, true),
  )?.[0];

async function mountStaged(context: Context, path: string, access: Access, args: string[]): Promise<void> {
  const { volume, step, state } = context;
  await makeMountPoint(path, access.block);
  await state.note(volume, path, { role: 'staged', options: optionsOf(access), sole: false });
  await mount(step, [...args, path]);
}

/** `writable` is whether the node may write to the volume at all. */
async function stageFileSystem(
  context: Context,
  info: VolumeInfo,
  path: string,
  access: Access,
  writable: boolean,
): Promise<void> {
  const { volume, step, attacher, log } = context;
  const device = await step('attaching', () => attacher.attach(volume, { readOnly: !writable }));
  const type = await ensureFileSystem(context, info, device, access.fsType, writable);
  const readOnly = access.readOnly || !writable;
  if (!readOnly) await growUnmounted(context, type, device);

  const options = [...FILE_SYSTEMS[type].mountOptions, ...access.mountFlags, readOnly ? 'ro' : 'rw'].join(',');
  const mountFrom = (device: string): Promise<void> =>
    mountStaged(context, path, access, ['--types', type, '--options', options, device]);
  try {
    await mountFrom(device).catch(async (error) => {
      if (writable || !(error instanceof ToolError)) throw error;
      // A copy of a mounted volume has synced changes that are only in its journal, and the kernel cannot replay that
      // on a read-only device. Skipping it would hide them, so each reader replays it into its own memory.
      log.info({ volume }, 'mounting again, with room to replay the journal');
      await step('detaching', () => attacher.detach(volume));
      await mountFrom(await step('attaching', () => attacher.attach(volume, { readOnly: true, scratch: true })));
    });
  } catch (error) {
    if (!(error instanceof ToolError) || access.mountFlags.length === 0) throw error;
    throw new Error(`cannot mount volume ${volume}; check its mountOptions: ${error.message}`, { cause: error });
  }
}

async function attachAndMount(context: Context, directory: string, access: Access): Promise<Staged> {
  const { volume, node, step, admin, attacher, state, log } = context;
  const elsewhere = await stagedElsewhere(context, directory);
  if (elsewhere) throw new AshlarError('in-use', `volume ${volume} is already staged at ${elsewhere}`);
  const info = await step('looking up the volume', () => admin.getVolume(volume));
  if (needsSharing(access) && !info.shared) {
    throw new AshlarError('in-use', `volume ${volume} was not created as shared, so only one node can write to it`);
  }
  const writable = !info.publications.some((publication) => publication.node === node && publication.readOnly);
  const path = stagedPath(directory, access.block);
  try {
    if (access.block) {
      const device = await step('attaching', () => attacher.attach(volume, { readOnly: !writable }));
      // Whatever the pod writes, zeros included, is data from now on.
      if (writable && !info.initialised) await markInitialised(context);
      await mountStaged(context, path, access, ['--bind', device]);
    } else await stageFileSystem(context, info, path, access, writable);
    return (await findStaged(directory))!;
  } catch (error) {
    // Kubelet does not unstage what it failed to stage.
    if ((await state.uses(volume)).size === 0) {
      await release(context).catch((cause) => log.warn({ volume }, `cannot detach: ${messageOf(cause)}`));
    }
    throw error;
  }
}

/**
 * A copy may be larger than its source, and kubelet asks for no expansion then. The data can be used at the old size,
 * so a failure does not keep the pod from starting.
 */
async function fillDevice(context: Context, { path, mount }: Staged): Promise<void> {
  const { volume, log } = context;
  if (mount.readOnly || !isFsType(mount.fsType)) return;
  await growMounted(context, mount.fsType, `/dev/${await kernelName(mount.device)}`, path).catch((error) => {
    if (error instanceof PendingError) throw error;
    log.warn({ volume }, `the file system does not fill the volume: ${messageOf(error)}`);
  });
}

async function release({ volume, step, attacher, state }: Context): Promise<void> {
  await step('detaching', () => attacher.detach(volume));
  await state.forget(volume);
}

export async function stage(context: Context, directory: string, access: Access): Promise<void> {
  const { volume, state } = context;
  const staged = await liveStaged(context, directory);
  if (!staged) return fillDevice(context, await attachAndMount(context, directory, access));
  const noted = (await state.uses(volume)).get(staged.path);
  const how = conflict(staged, access) ?? (noted && noted.options !== optionsOf(access) && 'with other mount options');
  if (how) throw new AshlarError('exists', `volume ${volume} is already staged at ${directory} ${how}`);
  await fillDevice(context, staged);
}

/**
 * The mount to publish from. Kubelet stages only once, so if that mount has since died or gone, it is made again here.
 * Publishing the bare directory would send a pod's writes to the node's own disk.
 */
export async function stagedFor(context: Context, directory: string, access: Access): Promise<Staged> {
  const staged = (await liveStaged(context, directory)) ?? (await attachAndMount(context, directory, access));
  const how = conflict(staged, access);
  if (how) throw new AshlarError('in-use', `volume ${context.volume} is staged ${how}, and can be published only so`);
  return staged;
}

export async function unstage(context: Context, directory: string): Promise<void> {
  const { volume, step, state } = context;
  if (await stagedElsewhere(context, directory)) return;
  const uses = await state.uses(volume);
  const published = [...uses].find(([, { role }]) => role === 'published')?.[0];
  if (published) throw new AshlarError('in-use', `volume ${volume} is still published at ${published}`);

  await removeMountPoint(step, state.readOnlyDir(volume));
  const staged = await findStaged(directory);
  if (!staged) {
    // A reboot leaves the file that a raw device was bound to, and the caller cannot remove a directory that holds it.
    await removeMountPoint(step, stagedPath(directory, true));
  } else if (uses.has(staged.path) || !(await leadsToAnother(context, staged.path, staged.mount))) {
    await removeStaged(context, staged);
  }
  await release(context);
}
