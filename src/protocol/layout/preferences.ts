import { chunkId, type ChunkId } from '../../base/geometry.js';
import { mark } from '../../base/marks.js';
import { runsRounds } from '../rounds/members.js';
import { writeSet, type Joiner, type ServerId } from './layout.js';
import type { Placement } from './placement.js';
import { isSnapshot, type Server, type Volume } from './records.js';
import type { ClusterState } from './state.js';

type Accepts = (server: Server) => boolean;

/** Where a chunk's copies are best kept: beside the copies that they can share space with, and near their user. */
export class Preferences {
  private readonly families = new Map<ChunkId, Set<ServerId>>();

  constructor(
    private readonly state: ClusterState,
    private readonly placement: Placement,
    private readonly isSettled: (volume: Volume) => boolean,
  ) {}

  /** The servers with this chunk of a volume or of one of its snapshots. Undefined if there are no snapshots. */
  kin(volume: Volume, index: number): Set<ServerId> | undefined {
    const head = isSnapshot(volume) ? volume.origin!.id : volume.id;
    const snapshots = this.state.snapshotsOf(head);
    if (snapshots.size === 0) return undefined;
    const key = chunkId(head, index);
    if (!this.families.has(key)) {
      const layouts = [this.state.volumes.get(head), ...snapshots].flatMap((it) => it?.layouts[index] ?? []);
      this.families.set(key, new Set(layouts.flatMap(writeSet)));
    }
    return this.families.get(key);
  }

  /** Whether a snapshot's volume has this chunk on the server, so that a copy there costs little. */
  holdsVolumeOf(snapshot: Volume, index: number, server: ServerId): boolean {
    const layout = isSnapshot(snapshot) ? this.state.layout(chunkId(snapshot.origin!.id, index)) : undefined;
    return layout !== undefined && writeSet(layout).includes(server);
  }

  /** A server for a new copy. */
  pick(volume: Volume, index: number, accepts: Accepts): ServerId | undefined {
    const { state, placement } = this;
    const relative = [...(this.kin(volume, index) ?? [])].find((id) => accepts(state.servers.get(id)!));
    return (
      relative ??
      (volume.home ? placement.pickOn(volume.home, volume.sizeBytes, accepts) : undefined) ??
      placement.pick(accepts)
    );
  }

  /** A move that would suit a chunk that has all its members. */
  move(volume: Volume, index: number, members: ServerId[], usable: Accepts): Joiner | undefined {
    if (!members.every((server) => this.state.isUp(server))) return undefined;
    return isSnapshot(volume) ? this.follow(volume, index, members) : this.goHome(volume, index, members, usable);
  }

  private follow(snapshot: Volume, index: number, members: ServerId[]): Joiner | undefined {
    const chunk = chunkId(snapshot.origin!.id, index);
    const leaders = this.state.layout(chunk)?.members;
    if (!leaders || this.state.unsettled.has(chunk) || runsRounds(snapshot)) return undefined;
    const strays = members.filter((server) => !leaders.includes(server));
    for (const server of leaders.filter((leader) => !members.includes(leader))) {
      const replaces = this.makingWay(snapshot, server, members, strays);
      if (replaces === undefined) continue;
      mark('layout.followed');
      return { server, replaces };
    }
    return undefined;
  }

  /** An empty chunk goes at once. One with data waits, or a workload that hops between nodes would keep it moving. */
  private goHome(volume: Volume, index: number, members: ServerId[], usable: Accepts): Joiner | undefined {
    const { state, placement } = this;
    const serverOf = (id: ServerId): Server => state.servers.get(id)!;
    if (!volume.home || volume.publications.length === 0) return undefined;
    if (members.some((id) => serverOf(id).node === volume.home)) return undefined;
    const empty = !volume.origin && volume.layouts[index]!.generation === 0;
    if (!empty && !this.isSettled(volume)) return undefined;
    const server = placement.pickOn(volume.home, volume.sizeBytes, (it) => usable(it) && placement.canTake(it));
    const busiestFirst = members.toSorted((a, b) => placement.load(serverOf(b)) - placement.load(serverOf(a)));
    const replaces = server && this.makingWay(volume, server, members, busiestFirst);
    return replaces ? { server, replaces } : undefined;
  }

  /** The first of `candidates` whose place the server could take. */
  private makingWay(
    volume: Volume,
    server: ServerId,
    members: ServerId[],
    candidates: ServerId[],
  ): ServerId | undefined {
    const without = (leaving: ServerId): ServerId[] => members.filter((member) => member !== leaving);
    return candidates.find((leaving) => this.placement.fits(server, without(leaving), volume));
  }
}
