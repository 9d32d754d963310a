// What can only be seen on a node. It reads, and changes nothing.
import { existsSync, lstatSync, readFileSync, readlinkSync, statfsSync } from 'node:fs';
import { posix } from 'node:path';

export interface Places {
  dataDirs: string[];
  kubeletDir?: string;
}

export type Presence = 'loaded' | 'loadable' | 'absent';

export interface NodeFacts {
  kernel: string;
  modules: Record<'nbd' | 'fuse' | 'loop' | 'ext4' | 'xfs', Presence>;
  /** Of the file system that holds each directory, or would. */
  dirs: { path: string; type: string; freeBytes: number; totalBytes: number }[];
  /** Those of the given and the usual directories in which a kubelet runs. */
  kubeletDirs: string[];
  /** In milliseconds since 1970. */
  now: number;
}

const KUBELET_DIRS = ['/var/lib/kubelet', '/var/lib/k0s/kubelet', '/var/snap/microk8s/common/var/lib/kubelet'];
const MAX_LINKS = 40;

/** By the magic number of statfs(2). */
const FILE_SYSTEMS: Record<number, string> = {
  0x01021994: 'tmpfs',
  0x858458f6: 'ramfs',
  0x794c7630: 'overlay',
  0x6969: 'nfs',
  0x73717368: 'squashfs',
};

function orElse<T>(otherwise: T, look: () => T): T {
  try {
    return look();
  } catch {
    return otherwise;
  }
}

/** Where `path` is below `root`, with its links followed as they would be if that were the root. */
function below(root: string, path: string): string {
  const left = path.split('/');
  let reached = '/';
  for (let links = 0, step; (step = left.shift()) !== undefined;) {
    const next = posix.join(reached, step);
    const isLink = orElse(false, () => lstatSync(posix.join(root, next)).isSymbolicLink());
    const target = isLink && links++ < MAX_LINKS ? readlinkSync(posix.join(root, next)) : undefined;
    left.unshift(...(target?.split('/') ?? []));
    reached = target === undefined ? next : target.startsWith('/') ? '/' : reached;
  }
  return posix.join(root, reached);
}

/** `root` is where the node's files are: `/`, or their mount in a pod. */
export function factsOf(root: string, { dataDirs, kubeletDir }: Places): NodeFacts {
  const read = (path: string): string => orElse('', () => readFileSync(below(root, path), 'utf8'));
  const kernel = read('/proc/sys/kernel/osrelease').trim();
  const registered = ['misc', 'devices', 'filesystems'].map((file) => read(`/proc/${file}`)).join('\n');
  const installed = read(`/lib/modules/${kernel}/modules.dep`);
  const presence = (module: string): Presence => {
    if (new RegExp(`\\s${module}$`, 'm').test(registered)) return 'loaded';
    return installed.includes(`/${module}.ko`) ? 'loadable' : 'absent';
  };
  function fileSystemOf(path: string): NodeFacts['dirs'][number] {
    let existing = below(root, path);
    while (!existsSync(existing)) existing = posix.dirname(existing);
    const { type, bsize, bavail, blocks } = statfsSync(existing);
    return { path, type: FILE_SYSTEMS[type >>> 0] ?? 'disk', freeBytes: bsize * bavail, totalBytes: bsize * blocks };
  }
  const runsKubelet = (dir: string): boolean => existsSync(below(root, `${dir}/plugins_registry`));
  return {
    kernel,
    modules: {
      nbd: presence('nbd'),
      fuse: presence('fuse'),
      loop: presence('loop'),
      ext4: presence('ext4'),
      xfs: presence('xfs'),
    },
    dirs: dataDirs.map(fileSystemOf),
    kubeletDirs: kubeletDir ? [...new Set([kubeletDir, ...KUBELET_DIRS])].filter(runsKubelet) : [],
    now: Date.now(),
  };
}
