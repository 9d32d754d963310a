import { volumeOf, type ChunkId } from '../../base/geometry.js';
import type { Joiner } from './layout.js';
import type { Placement } from './placement.js';
import { isSnapshot } from './records.js';
import type { ClusterState } from './state.js';

/** A move must leave its target this much less loaded than its source was, so that moves come to an end. */
const GAIN = 0.95;
/** How many of the fullest and the emptiest servers one round looks at, and how many chunks of each. */
const SERVERS = 8;
const CHUNKS = 4096;

/** Up to `limit` moves from the most loaded servers to the least. Snapshots are left to follow their volumes. */
export function planMoves(state: ClusterState, placement: Placement, limit: number): Map<ChunkId, Joiner> {
  const moves = new Map<ChunkId, Joiner>();
  const byLoad = [...state.servers.values()]
    .filter((server) => server.state === 'up' && !server.draining)
    .sort((a, b) => placement.load(a) - placement.load(b));
  const targets = byLoad.filter((server) => placement.canTake(server)).slice(0, SERVERS);
  const sources = byLoad
    .slice(-SERVERS)
    .map((server) => ({ server, given: 0, looked: 0, chunks: state.chunksOf(server.id)[Symbol.iterator]() }));

  while (moves.size < limit) {
    const source = sources
      .sort((a, b) => placement.load(a.server, -a.given) - placement.load(b.server, -b.given))
      .at(-1);
    if (!source) break;
    const ceiling = GAIN * placement.load(source.server, -source.given);
    const lighter = targets.filter((target) => placement.load(target, 1) < ceiling);
    const next = source.chunks.next();
    if (next.done || lighter.length === 0 || ++source.looked > CHUNKS) {
      sources.pop();
      continue;
    }
    const chunk = next.value;
    const volume = state.volumes.get(volumeOf(chunk));
    const members = state.layout(chunk)?.members;
    if (!volume || !members?.every((id) => state.isUp(id)) || state.unsettled.has(chunk) || moves.has(chunk)) continue;
    if (isSnapshot(volume) || volume.home === source.server.node) continue;
    const others = members.filter((id) => id !== source.server.id);
    const [target] = lighter
      .filter(({ id }) => id !== source.server.id && placement.fits(id, others, volume))
      .sort((a, b) => placement.load(a) - placement.load(b));
    if (!target) continue;
    moves.set(chunk, { server: target.id, replaces: source.server.id });
    placement.count(target.id);
    source.given++;
  }
  return moves;
}
