import { readFileSync } from 'node:fs';
import { AshlarError } from '../../base/errors.js';
import { BLOCK, MiB } from '../../base/geometry.js';
import type { FsType } from '../file-systems.js';
import type { Context } from './context.js';
import { numberOf, readStart, sizeOf } from './devices.js';
import { runTool, ToolError } from './tool.js';

const GROW_DEADLINE_MS = 600_000;
/** More than the metadata of any one group of ext4. */
const EXT4_SMALLEST_GROUP_BYTES = 16 * MiB;
const E2FSCK_REPAIRED = 1;
const CAP_SYS_RESOURCE = 1n << 24n;

/** Whether a file system, given by its first block, could use more of a device of this size. */
export function hasRoomToGrow(type: FsType, start: Buffer, deviceBytes: number): boolean {
  if (type === 'xfs') return (Number(start.readBigUInt64BE(8)) + 1) * start.readUInt32BE(4) <= deviceBytes;
  const field = (offset: number): number => start.readUInt32LE(1024 + offset);
  const is64Bit = (field(0x60) & 0x80) !== 0;
  const blocks = field(0x04) + (is64Bit ? field(0x150) * 2 ** 32 : 0);
  const blockBytes = 1024 << field(0x18);
  // A tail too short to be a group of its own stays unused for good.
  const lastGroupIsFull = (blocks - field(0x14)) % field(0x20) === 0;
  return deviceBytes - blocks * blockBytes >= (lastGroupIsFull ? EXT4_SMALLEST_GROUP_BYTES : blockBytes);
}

const needsGrowing = ({ step }: Context, type: FsType, device: string): Promise<boolean> =>
  step('reading the size of the file system', async (signal) =>
    hasRoomToGrow(type, await readStart(device, BLOCK, signal), await sizeOf(await numberOf(device))),
  );

/** The kernel grows a mounted ext4 only for a process with CAP_SYS_RESOURCE, which some sandboxes withhold. */
function growsWhileMounted(type: FsType): boolean {
  const effective = /^CapEff:\s*(\w+)$/m.exec(readFileSync('/proc/self/status', 'utf8'))![1]!;
  return type === 'xfs' || (BigInt(`0x${effective}`) & CAP_SYS_RESOURCE) !== 0n;
}

/** Makes a mounted file system fill its device. The kernel journals that, so it may be cut off at any point. */
export async function growMounted(context: Context, type: FsType, device: string, path: string): Promise<void> {
  const { volume, step, log } = context;
  if (!(await needsGrowing(context, type, device))) return;
  if (!growsWhileMounted(type)) {
    throw new AshlarError(
      'in-use',
      `volume ${volume} has grown, but this node lacks CAP_SYS_RESOURCE to grow ext4 in use: restart its pods`,
    );
  }
  log.info({ volume, type }, 'growing the file system');
  const [program, args] = type === 'xfs' ? ['xfs_growfs', ['-d', path]] : ['resize2fs', [device]];
  await step(`running ${program}`, (signal) => runTool(program, args, signal), GROW_DEADLINE_MS);
}

/**
 * Grows a file system before it is mounted, but only if it cannot be grown afterwards, because this way has no journal.
 * The tools are never killed. If a crash stops them, the size is still the old one, and the next try starts with e2fsck.
 */
export async function growUnmounted(context: Context, type: FsType, device: string): Promise<void> {
  const { volume, step, log } = context;
  if (growsWhileMounted(type) || !(await needsGrowing(context, type, device))) return;
  log.info({ volume, type }, 'growing the file system before it is mounted');
  const never = new AbortController().signal;
  await step('running e2fsck', () => runTool('e2fsck', ['-f', '-p', device], never), GROW_DEADLINE_MS).catch(
    (error) => {
      if (!(error instanceof ToolError && error.exitCode === E2FSCK_REPAIRED)) throw error;
    },
  );
  await step('running resize2fs', () => runTool('resize2fs', [device], never), GROW_DEADLINE_MS);
}
