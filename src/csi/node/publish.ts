import { AshlarError } from '../../base/errors.js';
import type { Access } from '../capability.js';
import { digest } from '../request.js';
import type { Context } from './context.js';
import { deviceBehind, leadsToAnother, numberOf, readOnlyView } from './devices.js';
import { makeMountPoint, removeMountPoint } from './mount-point.js';
import { mount, mountAt, unmount } from './mounts.js';
import { stagedFor } from './stage.js';

/**
 * A bind mount becomes read-only in a second step, which does not propagate out of the plugin's container and which a
 * crash could leave undone. So that step happens aside, and the target is a copy of the result.
 */
async function bindReadOnly({ volume, step, state }: Context, source: string, target: string): Promise<void> {
  const aside = state.readOnlyDir(volume);
  await unmount(step, aside);
  await makeMountPoint(aside, false);
  await mount(step, ['--bind', source, aside]);
  await mount(step, ['--options', 'remount,bind,ro', aside]);
  await mount(step, ['--bind', aside, target]);
  await removeMountPoint(step, aside);
}

export async function publish(
  context: Context,
  directory: string,
  target: string,
  access: Access,
  readOnly: boolean,
): Promise<void> {
  const { volume, step, state } = context;
  const { block, mountFlags, manyTargets } = access;
  const options = digest(JSON.stringify([block, mountFlags, readOnly, manyTargets]));
  const uses = await state.uses(volume);
  const noted = uses.get(target);
  if (noted && noted.options !== options) {
    throw new AshlarError('exists', `volume ${volume} is already published at ${target} with other options`);
  }
  for (const [path, { role, sole }] of uses) {
    if (role === 'published' && path !== target && (sole || !manyTargets)) {
      throw new AshlarError(
        'in-use',
        `volume ${volume} is published at ${path}, and its access mode allows only one user`,
      );
    }
  }

  const staged = await stagedFor(context, directory, access);
  const source = block && readOnly ? await readOnlyView(context, staged.path) : staged.path;
  const existing = await mountAt(target);
  if (existing) {
    const device = block ? await numberOf(source) : staged.mount.device;
    const sameMode = block || existing.readOnly === (readOnly || staged.mount.readOnly);
    if (sameMode && (await deviceBehind(target, existing)) === device) return;
    if (!noted) throw new AshlarError('exists', `something else is already mounted at ${target}`);
    // It was made from a staged mount that has since been replaced.
    await unmount(step, target);
  }
  await makeMountPoint(target, block);
  await state.note(volume, target, { role: 'published', options, sole: !manyTargets });
  if (readOnly && !block) await bindReadOnly(context, source, target);
  else await mount(step, ['--bind', source, target]);
}

/** Needs neither the managers nor, as a rule, the attacher, so that a pod can always be deleted. */
export async function unpublish(context: Context, target: string): Promise<void> {
  const { volume, step, state } = context;
  const existing = await mountAt(target);
  if (existing && !(await state.uses(volume)).has(target) && (await leadsToAnother(context, target, existing))) return;
  await removeMountPoint(step, target);
}
