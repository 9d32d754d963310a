import { MiB } from '../base/geometry.js';

export type FsType = 'ext4' | 'xfs';

export const DEFAULT_FS: FsType = 'ext4';

interface FileSystem {
  minBytes: number;
  /** For `mkfs.TYPE`, which is given an empty sparse file. */
  mkfsOptions: string[];
  mountOptions: string[];
}

export const FILE_SYSTEMS: Record<FsType, FileSystem> = {
  ext4: {
    // A smaller one gets no journal, or is mostly journal.
    minBytes: 16 * MiB,
    // Unless it is told that the inode tables are zeros already, the kernel writes them all after the first mount.
    mkfsOptions: ['-q', '-b', '4096', '-m', '0', '-E', 'nodiscard,assume_storage_prezeroed=1'],
    mountOptions: [],
  },
  xfs: {
    minBytes: 300 * MiB,
    mkfsOptions: ['-q', '-K', '-s', 'size=4096'],
    // A copy has its source's UUID, and so has the dead mount that a pod may still hold after an attacher's crash.
    mountOptions: ['nouuid'],
  },
};

export const isFsType = (name: string): name is FsType => Object.hasOwn(FILE_SYSTEMS, name);
