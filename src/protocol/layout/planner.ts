import { mark } from '../../base/marks.js';
import { nextRoles, runsRounds } from '../rounds/members.js';
import { writeSet, type Joiner, type Layout, type ServerId } from './layout.js';
import type { Placement } from './placement.js';
import type { Server, Volume } from './records.js';
import type { ClusterState } from './state.js';
import type { Outcome } from './verdict.js';

/** What one manager has observed. It steers choices, and safety never rests on it. */
export interface Observations {
  /** The gateway that has the volume cannot reach the server. */
  isShunned(volume: Volume, server: ServerId): boolean;
  /** It has been down for so long that its copies should be rebuilt. */
  isGivenUp(server: ServerId): boolean;
  /** It lately ran out of room as a joiner. */
  isResting(server: ServerId): boolean;
  /** It has few enough copies in progress to begin another. */
  hasJoinSlot(server: ServerId): boolean;
}

type Roles = Pick<Layout, 'members' | 'joiners' | 'away'>;

/** Decides whether a chunk needs a new epoch, and who is in it. */
export class Planner {
  constructor(
    private readonly state: ClusterState,
    private readonly placement: Placement,
    private readonly seen: Observations,
  ) {}

  needsChange(volume: Volume, layout: Layout): boolean {
    if (volume.generation > 0 && (layout.generation !== volume.generation || layout.sizeBytes !== volume.sizeBytes)) {
      return true;
    }
    if (runsRounds(volume)) return this.roundsNeedChange(volume, layout);
    const stays = (server: ServerId): boolean => !this.state.isDown(server) && !this.seen.isShunned(volume, server);
    // Below minReplicas an eviction would let no write through, and would only make current copies stale.
    const members = layout.members.filter(stays);
    if (members.length >= volume.minReplicas && !writeSet(layout).every(stays)) return true;
    const joiners = layout.joiners.filter(({ server }) => !this.state.isDown(server));
    const away = [...layout.away, ...layout.members.filter((server) => this.state.isDown(server))];
    const up = layout.members.filter((server) => !this.state.isDown(server));
    const recruits = this.recruit(volume, layout, { members: up, joiners, away });
    for (const { server } of recruits) this.placement.count(server);
    return recruits.length > 0;
  }

  /** The layout that follows a sealed one. `move` is a joiner to add if the chunk is otherwise settled. */
  next(volume: Volume, old: Layout, { verdicts, sound, lost }: Outcome, move?: Joiner): Layout {
    const committing = verdicts.filter(({ through }) => through > 0);
    return {
      epoch: old.epoch + 1,
      generation: volume.generation,
      writers: volume.attachments.map(({ generation }) => generation),
      base: old.base + (volume.shared ? 1 : (verdicts[0]?.through ?? 0)),
      sizeBytes: volume.sizeBytes,
      ...(runsRounds(volume)
        ? this.roundsRoles(volume, old, { sound, lost }, move)
        : this.roles(volume, old, sound, move)),
      // Replicas need the sealed epoch's verdicts, also for a writer that has been fenced.
      verdicts: [
        ...committing,
        ...old.verdicts.filter(
          ({ writer }) => old.writers.includes(writer) && !committing.some((it) => it.writer === writer),
        ),
      ],
    };
  }

  private roundsNeedChange(volume: Volume, layout: Layout): boolean {
    if (layout.joiners.some(({ server }) => this.state.isDown(server))) return true;
    return this.recruitForRounds(volume, layout, layout).length > 0;
  }

  private roundsRoles(volume: Volume, old: Layout, reports: Pick<Outcome, 'sound' | 'lost'>, move?: Joiner): Roles {
    const roles = { ...nextRoles(volume.replicas, old, reports), away: [] };
    return { ...roles, joiners: [...roles.joiners, ...this.recruitForRounds(volume, old, roles, move)] };
  }

  /** One at a time. A member that has been given up is replaced as if it were moving. */
  private recruitForRounds(volume: Volume, old: Layout, roles: Roles, move?: Joiner): Joiner[] {
    if (roles.joiners.length > 0) return [];
    const gone = roles.members.find((server) => this.state.isDown(server) && this.seen.isGivenUp(server));
    const recruits = this.recruit(volume, old, roles, gone ? undefined : move, gone).slice(0, 1);
    for (const { server } of recruits) this.placement.count(server);
    return recruits;
  }

  private roles(volume: Volume, old: Layout, sound: Outcome['sound'], move?: Joiner): Roles {
    const joined = old.joiners.filter(({ server }) => sound.get(server)?.state === 'joined');
    let members = [...old.members.filter((server) => sound.has(server)), ...joined.map(({ server }) => server)];
    let joiners = old.joiners.filter(({ server }) => sound.get(server)?.state === 'joining');

    const reachable = members.filter((server) => !this.seen.isShunned(volume, server));
    if (reachable.length >= volume.minReplicas) {
      if (reachable.length < members.length) mark('layout.shunned');
      members = reachable;
      joiners = joiners.filter(({ server }) => !this.seen.isShunned(volume, server));
    }
    while (members.length > volume.replicas) {
      const surplus =
        members.find((server) => joined.some(({ replaces }) => replaces === server)) ??
        members.find((server) => this.state.servers.get(server)?.draining) ??
        members.at(-1);
      mark('layout.moved');
      members = members.filter((server) => server !== surplus);
    }
    const complete = members.length === volume.replicas;
    if (complete) joiners = joiners.filter(({ replaces }) => replaces !== undefined && members.includes(replaces));

    const staying = [...members, ...joiners.map(({ server }) => server)];
    const left = complete ? [] : [...old.away, ...writeSet(old)].filter((server) => !staying.includes(server));
    const recruits = this.recruit(volume, old, { members, joiners, away: left }, move);
    for (const { server } of recruits) {
      mark(left.includes(server) ? 'layout.resync' : 'layout.new-copy');
      this.placement.count(server);
    }
    return {
      members,
      joiners: [...joiners, ...recruits],
      away: left.filter((server) => !recruits.some((recruit) => recruit.server === server)),
    };
  }

  /** New joiners. None comes from the old write set: a replica must see an epoch without itself to start afresh. */
  private recruit(
    volume: Volume,
    old: Layout,
    { members, joiners, away }: Roles,
    move?: Joiner,
    gone?: ServerId,
  ): Joiner[] {
    const { state, placement, seen } = this;
    const barred = writeSet(old);
    const usable = (server: ServerId): boolean =>
      state.isUp(server) && !barred.includes(server) && !seen.isShunned(volume, server) && !seen.isResting(server);
    const fresh = (beside: ServerId[]) => (server: Server) =>
      usable(server.id) &&
      placement.canTake(server) &&
      seen.hasJoinSlot(server.id) &&
      placement.fits(server.id, beside, volume);

    if (members.length >= volume.replicas) {
      if (joiners.length > 0) return [];
      const replaces = gone ?? members.find((server) => state.servers.get(server)?.draining) ?? move?.replaces;
      if (replaces === undefined || !members.includes(replaces)) return [];
      const accepts = fresh(members.filter((server) => server !== replaces));
      const wished = move && state.servers.get(move.server);
      const server = wished && accepts(wished) ? wished.id : move ? undefined : placement.pick(accepts);
      return server ? [{ server, replaces }] : [];
    }

    const retiring = joiners.map(({ replaces }) => replaces).filter((server) => members.includes(server!));
    const taken = [...members, ...joiners.map(({ server }) => server)];
    const recruits: Joiner[] = [];
    const add = (server: ServerId): void => void (recruits.push({ server }), taken.push(server));
    for (const server of away) {
      if (usable(server) && taken.every((other) => !this.sharesDomain(server, other, volume))) add(server);
    }
    const awaited = away.filter((server) => !taken.includes(server) && this.isAwaited(server, taken, volume));
    while (taken.length - retiring.length + awaited.length < volume.replicas) {
      const server = placement.pick(fresh([...taken, ...awaited]));
      if (!server) break;
      add(server);
    }
    return recruits;
  }

  /** Whether an absent copy is expected back, so that its place is kept. */
  private isAwaited(server: ServerId, taken: ServerId[], volume: Volume): boolean {
    if (this.state.servers.get(server)?.draining || this.seen.isGivenUp(server)) return false;
    return !this.seen.isResting(server) && taken.every((other) => !this.sharesDomain(server, other, volume));
  }

  private sharesDomain(a: ServerId, b: ServerId, volume: Volume): boolean {
    const domain = this.placement.domain(a, volume);
    return a === b || (domain !== undefined && domain === this.placement.domain(b, volume));
  }
}
