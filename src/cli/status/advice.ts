// Answers, in words: is my data safe, and if not, what is being done and how long will it take?
import type { ClusterStatus, Repairs } from '../../admin/api.js';
import { formatSize } from '../../base/units.js';
import { formatDuration, plural, some } from '../output.js';
import type { Tone } from '../terminal.js';

export interface Progress extends Repairs {
  /** At the rate that was just seen. Null if nothing is being copied, or nothing moved meanwhile. */
  remainingMs: number | null;
}

/** `2 volumes and 1 snapshot`, or empty. */
const counted = ({ volumes, snapshots }: ClusterStatus, health: 'degraded' | 'unavailable'): string =>
  [volumes[health] && plural(volumes[health], 'volume'), snapshots[health] && plural(snapshots[health], 'snapshot')]
    .filter(Boolean)
    .join(' and ');

export function verdictOn(status: ClusterStatus): [Tone, string] {
  const [stopped, short] = [counted(status, 'unavailable'), counted(status, 'degraded')];
  if (!status.majority) return ['bad', 'Unknown: the managers have no majority, so nothing is checked or repaired.'];
  if (stopped) return ['bad', `At risk: too few current copies of ${stopped} are up, so I/O there waits.`];
  if (short) return ['warn', `Available, with less redundancy: copies of ${short} are missing.`];
  if (status.volumes.total + status.snapshots.total === 0) return ['good', 'There is no data yet.'];
  return ['good', 'Safe: every volume and snapshot has all its copies.'];
}

/** What is being done, and what a person must do. A sentence or two each. */
export function workOn(progress: Progress): string[] {
  const { copyingChunks, remainingBytes, remainingMs, waitingChunks, strandedChunks, absentServers } = progress;
  const lines = [];
  if (copyingChunks > 0) {
    const time = remainingMs === null ? 'with no estimate of the time yet' : `about ${formatDuration(remainingMs)}`;
    lines.push(`Copying ${plural(copyingChunks, 'chunk')}: ${formatSize(remainingBytes)} to go, ${time}.`);
  }
  for (const { name, downForMs, rebuildInMs } of absentServers) {
    const awaited = waitingChunks > 0 && rebuildInMs > 0;
    const plan = awaited ? ` Unless it returns, a rebuild of its copies starts in ${formatDuration(rebuildInMs)}.` : '';
    lines.push(`${name} has been down for ${formatDuration(downForMs)}.${plan}`);
  }
  if (strandedChunks > 0) {
    const back = absentServers.length > 0 ? `bring back ${some(absentServers.map(({ name }) => name))}, or ` : '';
    const advice = `${back}add a chunk server with free space in another failure domain`;
    lines.push(`${plural(strandedChunks, 'chunk')} cannot be repaired without you: ${advice}.`);
  }
  return lines;
}
