import { GiB } from '../../base/geometry.js';
import { formatSize } from '../../base/units.js';
import { formatDuration } from '../output.js';
import type { NodeFacts, Places } from './facts.js';
import { about, type Finding, isOlder } from './finding.js';

const VOLATILE = ['tmpfs', 'ramfs'];
const CLOCK_SLACK_MS = 300_000;
/** How much earlier than its issue a certificate is valid. */
const CLOCK_LIMIT_MS = 3_600_000;

export interface Needs extends Places {
  blockDriver: string;
  /** By the clock of the machine that asked: the facts were gathered between these two. */
  between?: [number, number];
}

/** What is wrong with a node, or one finding that says what it has. */
export function judgeNode(name: string, facts: NodeFacts, needs: Needs): Finding[] {
  const { ok, warn, fail } = about(name);
  const { kernel, modules, dirs, kubeletDirs, now } = facts;
  const found: Finding[] = [];
  if (isOlder(kernel, 5, 8)) found.push(fail(`Linux ${kernel} is older than 5.8`, 'upgrade the kernel'));

  const nbd = needs.blockDriver === 'nbd' || (needs.blockDriver === 'auto' && modules.nbd === 'loaded');
  for (const module of nbd ? (['nbd'] as const) : (['fuse', 'loop'] as const)) {
    const load = `run \`modprobe ${module}\`, and list it in /etc/modules-load.d`;
    if (modules[module] === 'absent')
      found.push(fail(`the kernel has no ${module} module`, `install it, then ${load}`));
    if (modules[module] === 'loadable') found.push(warn(`the ${module} module is not loaded`, load));
  }
  if (modules.ext4 === 'absent' && modules.xfs === 'absent')
    found.push(
      warn('the kernel has neither ext4 nor XFS, so only raw block volumes work', 'install one of the modules'),
    );

  for (const { path, type, freeBytes, totalBytes } of dirs) {
    const move = 'mount a local disk there, with ext4 or XFS';
    if (VOLATILE.includes(type)) found.push(fail(`${path} is on ${type}, which a restart empties`, move));
    else if (type === 'squashfs') found.push(fail(`${path} is on a read-only file system`, move));
    else if (type === 'overlay' || type === 'nfs')
      found.push(warn(`${path} is on ${type}, not on a disk of the node`, move));
    if (freeBytes >= Math.max(GiB, totalBytes / 10)) continue;
    found.push(
      warn(`${path} has ${formatSize(freeBytes)} free of ${formatSize(totalBytes)}`, 'free space, or add a disk'),
    );
  }

  if (needs.kubeletDir && !kubeletDirs.includes(needs.kubeletDir)) {
    const fix = `set the chart's storageCluster.spec.kubeletDir to ${kubeletDirs[0] ?? "kubelet's --root-dir"}`;
    found.push(fail(`no kubelet runs in ${needs.kubeletDir}`, fix));
  }
  const skew = needs.between ? Math.max(needs.between[0] - now, now - needs.between[1]) : 0;
  if (skew > CLOCK_SLACK_MS) {
    const message = `its clock and this machine's are ${formatDuration(skew)} apart, and certificates allow an hour`;
    found.push((skew > CLOCK_LIMIT_MS ? fail : warn)(message, 'run NTP on both'));
  }
  const space = dirs.map(({ path, freeBytes }) => `, ${formatSize(freeBytes)} free in ${path}`).join('');
  return found.length > 0
    ? found
    : [ok(`Linux ${kernel}, ${nbd ? "the kernel's NBD driver" : 'FUSE and loop'}${space}`)];
}
