import { mkdir, mkdtemp, rm, truncate, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { VolumeInfo } from '../../admin/api.js';
import { AshlarError } from '../../base/errors.js';
import { BLOCK, TiB } from '../../base/geometry.js';
import { formatSize } from '../../base/units.js';
import { DEFAULT_FS, FILE_SYSTEMS, type FsType, isFsType } from '../file-systems.js';
import type { Context } from './context.js';
import { judgeStart, START_BYTES } from './device-start.js';
import { readStart } from './devices.js';
import { runTool, ToolError } from './tool.js';

const FORMAT_DEADLINE_MS = 600_000;
/** The largest file that a state directory on ext4 can hold. */
const MAX_IMAGE_BYTES = 16 * TiB - BLOCK;
const BLKID_FOUND_NOTHING = 2;

/**
 * mkfs never sees the device: if it were stopped there, what it left could not be told from a user's damaged data.
 * It makes a sparse image, which write-image.js then commits in one step.
 */
async function format(
  { volume, step, state, log }: Context,
  device: string,
  sizeBytes: number,
  type: FsType,
): Promise<void> {
  const dir = state.imageDir(volume);
  const clear = (): Promise<void> => rm(dir, { recursive: true, force: true });
  const build = async (signal: AbortSignal): Promise<string> => {
    await clear();
    await mkdir(dir);
    // A new name each time, which no process left over from an earlier attempt has.
    const image = join(await mkdtemp(join(dir, 'attempt-')), 'image');
    await writeFile(image, '');
    await truncate(image, Math.min(sizeBytes, MAX_IMAGE_BYTES));
    await runTool(`mkfs.${type}`, [...FILE_SYSTEMS[type].mkfsOptions, image], signal);
    return image;
  };
  log.info({ volume, type }, 'formatting a new volume');
  try {
    const image = await step(`running mkfs.${type}`, build, FORMAT_DEADLINE_MS);
    const args = [join(import.meta.dirname, 'write-image.js'), image, device];
    await step('writing the new file system', (signal) => runTool(process.execPath, args, signal), FORMAT_DEADLINE_MS);
  } finally {
    await clear();
  }
}

/** What blkid recognises on the device, or undefined. */
async function probe(device: string, signal: AbortSignal): Promise<string | undefined> {
  try {
    const tags = (await runTool('blkid', ['--probe', '--output', 'export', device], signal)).toString();
    return /^TYPE=(.+)$/m.exec(tags)?.[1] ?? (/^PTTYPE=/m.test(tags) ? 'a partition table' : undefined);
  } catch (error) {
    if (error instanceof ToolError && error.exitCode === BLKID_FOUND_NOTHING) return undefined;
    throw error;
  }
}

/** The type to mount a volume as, given what is on it. */
export function typeToMount(volume: string, found: string | undefined, wanted: FsType | undefined): FsType {
  if (found === undefined) {
    throw new AshlarError(
      'in-use',
      `volume ${volume} has been used, but no file system can be read on it. It is never formatted again: ` +
        'if it is healthy, repair it with fsck or use it as a raw block volume',
    );
  }
  if (isFsType(found) && (wanted ?? found) === found) return found;
  const advice = isFsType(found) ? `ask for ${found}` : 'use it as a raw block volume';
  throw new AshlarError('in-use', `volume ${volume} holds ${found}, not ${wanted ?? 'ext4 or xfs'}: ${advice}`);
}

export const markInitialised = ({ volume, step, admin }: Context): Promise<void> =>
  step('recording that the volume is in use', () => admin.markInitialised(volume));

/**
 * Formats the volume if the managers say that it was never initialised and its start, really read, holds no data.
 * blkid has no say in that. Either way the volume is recorded as initialised before anything can mount it.
 */
export async function ensureFileSystem(
  context: Context,
  { initialised, sizeBytes }: VolumeInfo,
  device: string,
  wanted: FsType | undefined,
  writable: boolean,
): Promise<FsType> {
  const { volume, step } = context;
  if (!initialised) {
    const type = wanted ?? DEFAULT_FS;
    const { minBytes } = FILE_SYSTEMS[type];
    const start = await step('reading the start of the volume', (signal) => readStart(device, START_BYTES, signal));
    if (sizeBytes < START_BYTES || judgeStart(start) !== 'data') {
      if (!writable) {
        throw new AshlarError(
          'in-use',
          `volume ${volume} is read-only and empty, so it has no file system: give its claim a dataSource`,
        );
      }
      if (sizeBytes < minBytes) {
        throw new AshlarError(
          'in-use',
          `volume ${volume} is too small for ${type}, which needs ${formatSize(minBytes)}`,
        );
      }
      await format(context, device, sizeBytes, type);
    }
    await markInitialised(context);
  }
  return typeToMount(volume, await step('looking for a file system', (signal) => probe(device, signal)), wanted);
}
