import { readFile, realpath } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { errnoOf } from '../../base/errors.js';
import type { Step } from '../operations.js';
import { runTool } from './tool.js';

export interface Mount {
  /** The file system's device, as major:minor. */
  device: string;
  fsType: string;
  readOnly: boolean;
}

/** The topmost mount at each path, from the text of /proc/self/mountinfo. */
export function parseMounts(text: string): Map<string, Mount> {
  const mounts = new Map<string, Mount>();
  for (const line of text.split('\n').filter(Boolean)) {
    const fields = line.split(' ');
    const path = fields[4]!.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
    const fsType = fields[fields.indexOf('-', 6) + 1]!;
    mounts.set(path, { device: fields[2]!, fsType, readOnly: fields[5]!.split(',').includes('ro') });
  }
  return mounts;
}

/** The kernel's table is the only safe way to ask about a mount: looking at a dead one fails or hangs. */
export const readMounts = async (): Promise<Map<string, Mount>> =>
  parseMounts(await readFile('/proc/self/mountinfo', 'utf8'));

export const mountAt = async (path: string): Promise<Mount | undefined> => (await readMounts()).get(path);

/** The path as the mount table spells it. Kubelet's directory is often behind a symbolic link. */
export async function canonical(path: string): Promise<string> {
  try {
    return join(await realpath(dirname(path)), basename(path));
  } catch (error) {
    if (errnoOf(error) !== 'ENOENT') throw error;
    return join(await canonical(dirname(path)), basename(path));
  }
}

/** A mount may replay a journal, and an unmount writes out every dirty page. */
const MOUNT_DEADLINE_MS = 100_000;

export async function mount(step: Step, args: string[]): Promise<void> {
  await step('mounting', (signal) => runTool('mount', ['--no-canonicalize', ...args], signal), MOUNT_DEADLINE_MS);
}

/** Never lazy: a volume must not leave the node while its file system can still write. */
export async function unmount(step: Step, path: string): Promise<void> {
  await step(
    'unmounting',
    async (signal) => {
      while (await mountAt(path)) await runTool('umount', ['--no-canonicalize', path], signal);
    },
    MOUNT_DEADLINE_MS,
  );
}
