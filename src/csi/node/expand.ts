import { AshlarError } from '../../base/errors.js';
import { isFsType } from '../file-systems.js';
import type { Context } from './context.js';
import { attachedOn, deviceBehind, growViews, isRawBlock, sizeOf } from './devices.js';
import { growMounted } from './grow.js';
import { findOwnMount } from './own-mount.js';

/** Makes the device, and any file system on it, take the volume's size. Gives that size. */
export async function expand(context: Context, paths: string[], requiredBytes: number): Promise<number> {
  const { volume, step, admin, attacher, state } = context;
  const found = await findOwnMount(context, paths);
  // A pod's own mount may be read-only, or lead to a read-only view.
  const staged = [...(await state.uses(volume))].filter(([, { role }]) => role === 'staged').map(([path]) => path);
  const { path, mount } = staged.length > 0 ? await findOwnMount(context, staged) : found;
  const number = await deviceBehind(path, mount);
  const attached = await attachedOn(context, number);
  if (attached?.volume !== volume) {
    throw new AshlarError('in-use', `the device of volume ${volume} has failed: restart its pods`);
  }

  let size = await sizeOf(number);
  if (!requiredBytes || size < requiredBytes) size = await step('growing the device', () => attacher.grow(volume));
  if (size < requiredBytes) {
    const { sizeBytes } = await step('looking up the volume', () => admin.getVolume(volume));
    throw sizeBytes < requiredBytes
      ? new AshlarError('out-of-range', `volume ${volume} has ${sizeBytes} bytes: expand it at the controller first`)
      : new AshlarError('unavailable', `the new size of volume ${volume} has not reached this node's gateway yet`);
  }

  if (isRawBlock(mount)) await growViews(context, path);
  else if (mount.readOnly) {
    throw new AshlarError(
      'in-use',
      `volume ${volume} is mounted read-only, and grows when it is next mounted writable`,
    );
  } else if (isFsType(mount.fsType)) await growMounted(context, mount.fsType, attached.device, path);
  return size;
}
