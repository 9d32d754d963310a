import { AshlarError, type ErrorCode } from '../base/errors.js';
import { quote } from '../base/units.js';
import type { VolumeCapability__Output } from '../generated/csi/v1/VolumeCapability.js';
import { DEFAULT_FS, FILE_SYSTEMS, type FsType, isFsType } from './file-systems.js';
import { invalid } from './request.js';

/** A way to use a volume that the driver supports. */
export interface Access {
  block: boolean;
  /** Undefined for raw block, and when the caller takes whichever file system the volume holds. */
  fsType: FsType | undefined;
  mountFlags: string[];
  /** Whether it is mounted read-only, for its mode or for a mount flag. */
  readOnly: boolean;
  /** Whether its mode rules out writing, so that the node is given no right to. */
  readerOnly: boolean;
  /** Whether other nodes may have it too. */
  manyNodes: boolean;
  /** Whether it may be published at several paths of its node. */
  manyTargets: boolean;
}

/** With these, mount(8) would mount something other than the volume, or in another place. */
const REDIRECTING_FLAG = /(?:^|,)(r?bind|move|remount|loop|offset|sizelimit|X-mount\.\w+)(?:$|[,=])/i;

/** Whether a volume must be `shared` to be used in this way. */
export const needsSharing = ({ manyNodes, readerOnly }: Access): boolean => manyNodes && !readerOnly;

/**
 * A capability with a part missing is `invalid`. One that is whole but not supported fails with `unsupported`, since
 * the specification gives that case a different code from call to call.
 */
export function accessOf(capability: VolumeCapability__Output | null, unsupported: ErrorCode): Access {
  if (!capability) throw invalid('volume_capability is missing');
  const { block, mount, accessMode } = capability;
  if (!block && !mount) throw invalid('volume_capability is neither block nor mount');
  if (!accessMode || accessMode.mode === 'UNKNOWN') throw invalid('volume_capability has no access mode');
  const refuse = (reason: string): AshlarError => new AshlarError(unsupported, reason);

  // A mode from a later specification arrives as a number.
  const mode = String(accessMode.mode);
  const manyNodes = mode === 'MULTI_NODE_READER_ONLY' || mode === 'MULTI_NODE_MULTI_WRITER';
  if (!manyNodes && !mode.startsWith('SINGLE_NODE_')) {
    throw refuse(`access mode ${mode} is not supported: use ReadWriteOnce, ReadOnlyMany or ReadWriteMany`);
  }
  if (mode === 'MULTI_NODE_MULTI_WRITER' && mount) {
    throw refuse(
      'ReadWriteMany is not possible with a file system, because ext4 and XFS are destroyed when two nodes write ' +
        'to them: use ReadWriteOnce, or set volumeMode to Block',
    );
  }
  const readerOnly = mode.endsWith('_READER_ONLY');
  const fsType = mount?.fsType || undefined;
  if (fsType !== undefined && !isFsType(fsType)) {
    throw refuse(`file system ${quote(fsType)} is not supported: use ext4 or xfs`);
  }
  const mountFlags = mount?.mountFlags.filter(Boolean) ?? [];
  const flags = mountFlags.join(',');
  if (flags.includes('\0')) throw invalid('a mount option holds a NUL character');
  const redirecting = REDIRECTING_FLAG.exec(flags)?.[1];
  if (redirecting) throw refuse(`mount option ${redirecting} would change what is mounted: remove it`);

  return {
    block: !mount,
    fsType,
    mountFlags,
    readOnly: readerOnly || flags.split(',').includes('ro'),
    readerOnly,
    manyNodes,
    manyTargets: manyNodes || mode === 'SINGLE_NODE_MULTI_WRITER',
  };
}

export function accessesOf(capabilities: VolumeCapability__Output[], unsupported: ErrorCode): Access[] {
  if (capabilities.length === 0) throw invalid('volume_capabilities is missing');
  return capabilities.map((capability) => accessOf(capability, unsupported));
}

/** The smallest volume that can be used in all these ways. */
export const minBytesFor = (accesses: Access[]): number =>
  Math.max(...accesses.map(({ block, fsType }) => (block ? 1 : FILE_SYSTEMS[fsType ?? DEFAULT_FS].minBytes)));
