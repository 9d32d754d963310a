import { isAbsolute } from 'node:path';
import { AshlarError } from '../../base/errors.js';
import { quote } from '../../base/units.js';
import type { Context } from './context.js';
import { deviceBehind, volumeOn } from './devices.js';
import { canonical, type Mount } from './mounts.js';
import { findStaged, type Staged } from './stage.js';

/** The first of these paths at which the volume is staged or published, though its device may have failed since. */
export async function ownMount(context: Context, paths: string[]): Promise<Staged | undefined> {
  const { volume, state } = context;
  const isOwn = async (path: string, mount: Mount): Promise<boolean> =>
    (await state.uses(volume)).has(path) || (await volumeOn(context, await deviceBehind(path, mount))) === volume;
  for (const path of paths.filter((path) => isAbsolute(path) && !path.includes('\0'))) {
    const found = await findStaged(await canonical(path));
    if (found && (await isOwn(found.path, found.mount))) return found;
  }
  return undefined;
}

export async function findOwnMount(context: Context, paths: string[]): Promise<Staged> {
  const found = await ownMount(context, paths);
  if (found) return found;
  throw new AshlarError('not-found', `volume ${context.volume} is not mounted at ${quote(paths[0]!)}`);
}
