import { readFile, readlink, stat } from 'node:fs/promises';
import { basename } from 'node:path';
import { errnoOf } from '../../base/errors.js';
import { BLOCK, SECTOR } from '../../base/geometry.js';
import type { Context } from './context.js';
import type { Mount } from './mounts.js';
import { runTool, ToolError } from './tool.js';

/** The major:minor of a device node. */
export async function numberOf(path: string): Promise<string> {
  const { rdev } = await stat(path, { bigint: true });
  return `${(rdev >> 8n) & 0xfffn}:${(rdev & 0xffn) | ((rdev >> 12n) & 0xfff00n)}`;
}

/** Such as `loop1000`. */
export const kernelName = async (number: string): Promise<string> =>
  basename(await readlink(`/sys/dev/block/${number}`));

const attribute = (number: string, name: string): Promise<string> =>
  readFile(`/sys/dev/block/${number}/${name}`, 'utf8').catch((error: Error) =>
    errnoOf(error) === 'ENOENT' ? '' : Promise.reject(error),
  );

/** In bytes, and 0 if the device is gone. */
export const sizeOf = async (number: string): Promise<number> => SECTOR * Number(await attribute(number, 'size'));

/** The device that a read-only view shows, or else the device itself. */
export async function underlying(number: string): Promise<string> {
  const file = (await attribute(number, 'loop/backing_file')).trim();
  return /^\/dev\/[^/]+$/.test(file) ? numberOf(file).catch(() => number) : number;
}

/** A raw block mount binds a device node, which lives on the file system of /dev. */
export const isRawBlock = ({ fsType }: Mount): boolean => fsType === 'devtmpfs' || fsType === 'tmpfs';

/** The major:minor of the device that a mount gives access to. */
export const deviceBehind = async (path: string, mount: Mount): Promise<string> =>
  isRawBlock(mount) ? numberOf(path) : mount.device;

/** The volume that a device serves now, if any. The kernel reuses numbers, so an old mount may lead to a new volume. */
export async function attachedOn(
  { step, attacher }: Context,
  number: string,
): Promise<{ volume: string; device: string } | undefined> {
  for (const attached of await step('listing attached volumes', () => attacher.list())) {
    if ((await numberOf(attached.device).catch(() => undefined)) === number) return attached;
  }
  return undefined;
}

export const volumeOn = async (context: Context, number: string): Promise<string | undefined> =>
  (await attachedOn(context, number))?.volume;

export const leadsToAnother = async (context: Context, path: string, mount: Mount): Promise<boolean> =>
  ((await volumeOn(context, await deviceBehind(path, mount))) ?? context.volume) !== context.volume;

/** Reads past the page cache. The result is shorter than `length` if the device is. */
export const readStart = (device: string, length: number, signal: AbortSignal): Promise<Buffer> =>
  runTool('dd', [`if=${device}`, `bs=${length}`, 'count=1', 'iflag=direct', 'status=none'], signal);

/** Whether the device under a mounted file system still serves reads. */
export const stillWorks = ({ step }: Context, { device }: Mount): Promise<boolean> =>
  step('testing the old device', async (signal) => {
    try {
      return (await readStart(`/dev/${await kernelName(device)}`, BLOCK, signal)).length > 0;
    } catch (error) {
      if (errnoOf(error) === 'ENOENT' || (error instanceof ToolError && error.exitCode === 1)) return false;
      throw error;
    }
  });

/** Kubelet puts a loop device of its own on a raw block volume, but a writable one. */
async function viewsOf(device: string, signal: AbortSignal): Promise<string[]> {
  const list = ['--list', '--noheadings', '--raw', '--output', 'NAME,RO', '--associated', device];
  const lines = (await runTool('losetup', list, signal)).toString();
  return [...lines.matchAll(/^(\S+) 1$/gm)].map((match) => match[1]!);
}

/**
 * A read-only mount of a device node does not stop writes to the device. So readers get a read-only loop device on
 * top of it, which they share until the volume is unstaged.
 */
export const readOnlyView = ({ step }: Context, device: string): Promise<string> =>
  step('making a read-only device', async (signal) => {
    const [existing] = await viewsOf(device, signal);
    if (existing) return existing;
    const sectorSize = (await runTool('blockdev', ['--getss', device], signal)).toString().trim();
    // By its name in /dev, which is what `underlying` can recognise from any mount namespace.
    const node = `/dev/${await kernelName(await numberOf(device))}`;
    const create = ['--find', '--show', '--read-only', '--direct-io=on', '--sector-size', sectorSize, node];
    return (await runTool('losetup', create, signal)).toString().trim();
  });

export const growViews = ({ step }: Context, device: string): Promise<void> =>
  step('growing the read-only device', async (signal) => {
    for (const view of await viewsOf(device, signal)) await runTool('losetup', ['--set-capacity', view], signal);
  });

export const removeViews = ({ step }: Context, device: string): Promise<void> =>
  step('removing the read-only device', async (signal) => {
    for (const view of await viewsOf(device, signal)) await runTool('losetup', ['--detach', view], signal);
  });
