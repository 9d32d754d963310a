import { mark } from '../../base/marks.js';
import { nextRoles, runsRounds } from '../rounds/members.js';
import { writeSet, type Joiner, type Layout, type ServerId } from './layout.js';
import type { Placement } from './placement.js';
import { Preferences } from './preferences.js';
import { isSnapshot, type Server, type Volume } from './records.js';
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
  /** It has been used on its home node for long enough to be worth a copy there. */
  isSettled(volume: Volume): boolean;
}

type Roles = Pick<Layout, 'members' | 'joiners' | 'away'>;

/** A higher `minReplicas` holds only once the chunk has that many members, so that adding replicas stops no write. */
const minimumFor = (volume: Volume, old: Layout, members: ServerId[]): number =>
  members.length >= volume.minReplicas ? volume.minReplicas : Math.min(old.minReplicas, volume.minReplicas);

/** Decides whether a chunk needs a new epoch, and who is in it. */
export class Planner {
  private readonly preferences: Preferences;

  constructor(
    private readonly state: ClusterState,
    private readonly placement: Placement,
    private readonly seen: Observations,
  ) {
    this.preferences = new Preferences(state, placement, (volume) => seen.isSettled(volume));
  }

  needsChange(volume: Volume, index: number): boolean {
    const layout = volume.layouts[index]!;
    if (layout.epoch === 0) return false;
    if (layout.parent) return true;
    if (volume.generation > 0 && (layout.generation !== volume.generation || layout.sizeBytes !== volume.sizeBytes)) {
      return true;
    }
    if (runsRounds(volume)) return this.roundsNeedChange(volume, index);
    const stays = (server: ServerId): boolean => !this.state.isDown(server) && !this.seen.isShunned(volume, server);
    // Below minReplicas an eviction would let no write through, and would only make current copies stale.
    const members = layout.members.filter(stays);
    const minimum = minimumFor(volume, layout, members);
    const surplus = members.length >= volume.replicas && members.length + layout.away.length > volume.replicas;
    const outdated = minimum !== layout.minReplicas || surplus;
    if (members.length >= minimum && (outdated || !writeSet(layout).every(stays))) return true;
    const joiners = layout.joiners.filter(({ server }) => !this.state.isDown(server));
    const away = [...layout.away, ...layout.members.filter((server) => this.state.isDown(server))];
    const up = layout.members.filter((server) => !this.state.isDown(server));
    const recruits = this.recruit(volume, index, { members: up, joiners, away });
    this.count(volume, index, recruits);
    return recruits.length > 0;
  }

  /** The layout that follows a sealed one. `move` is a joiner to add if the chunk is otherwise settled. */
  next(volume: Volume, index: number, { verdicts, sound, lost }: Outcome, move?: Joiner): Layout {
    const old = volume.layouts[index]!;
    const roles = runsRounds(volume)
      ? this.roundsRoles(volume, index, { sound, lost }, move)
      : this.roles(volume, index, sound, move);
    const committing = verdicts.filter(({ through }) => through > 0);
    return {
      epoch: old.epoch + 1,
      generation: volume.generation,
      writers: volume.attachments.map(({ generation }) => generation),
      nodes: volume.attachments.map(({ node }) => node),
      minReplicas: minimumFor(volume, old, roles.members),
      // A snapshot's stays where it was taken in its volume's history.
      base: old.base + (volume.shared && !isSnapshot(volume) ? 1 : (verdicts[0]?.through ?? 0)),
      sizeBytes: volume.sizeBytes,
      ...roles,
      // Replicas need the sealed epoch's verdicts, also for a writer that has been fenced.
      verdicts: [
        ...committing,
        ...old.verdicts.filter(
          ({ writer }) => old.writers.includes(writer) && !committing.some((it) => it.writer === writer),
        ),
      ],
    };
  }

  private roundsNeedChange(volume: Volume, index: number): boolean {
    const layout = volume.layouts[index]!;
    if (layout.joiners.some(({ server }) => this.state.isDown(server))) return true;
    return this.recruitForRounds(volume, index, layout).length > 0;
  }

  private roundsRoles(volume: Volume, index: number, reports: Pick<Outcome, 'sound' | 'lost'>, move?: Joiner): Roles {
    const roles = { ...nextRoles(volume.replicas, volume.layouts[index]!, reports), away: [] };
    return { ...roles, joiners: [...roles.joiners, ...this.recruitForRounds(volume, index, roles, move)] };
  }

  /** One at a time. A member that has been given up is replaced as if it were moving. */
  private recruitForRounds(volume: Volume, index: number, roles: Roles, move?: Joiner): Joiner[] {
    if (roles.joiners.length > 0) return [];
    const gone = roles.members.find((server) => this.state.isDown(server) && this.seen.isGivenUp(server));
    const recruits = this.recruit(volume, index, roles, gone ? undefined : move, gone).slice(0, 1);
    this.count(volume, index, recruits);
    return recruits;
  }

  private count(volume: Volume, index: number, recruits: Joiner[]): void {
    for (const { server } of recruits) {
      if (!isSnapshot(volume)) this.placement.count(server);
      this.preferences.kin(volume, index)?.add(server);
    }
  }

  private roles(volume: Volume, index: number, sound: Outcome['sound'], move?: Joiner): Roles {
    const old = volume.layouts[index]!;
    const joined = old.joiners.filter(({ server }) => sound.get(server)?.state === 'joined');
    let members = [...old.members.filter((server) => sound.has(server)), ...joined.map(({ server }) => server)];
    let joiners = old.joiners.filter(({ server }) => sound.get(server)?.state === 'joining');

    const reachable = members.filter((server) => !this.seen.isShunned(volume, server));
    if (reachable.length >= minimumFor(volume, old, reachable)) {
      if (reachable.length < members.length) mark('layout.shunned');
      members = reachable;
      joiners = joiners.filter(({ server }) => !this.seen.isShunned(volume, server));
    }
    while (members.length > volume.replicas) {
      const surplus =
        members.find((server) => joined.some(({ replaces }) => replaces === server)) ??
        members.find((server) => this.state.servers.get(server)?.draining) ??
        members.findLast((server) => this.state.servers.get(server)?.node !== volume.home) ??
        members.at(-1);
      mark('layout.moved');
      members = members.filter((server) => server !== surplus);
    }
    const complete = members.length === volume.replicas;
    if (complete) joiners = joiners.filter(({ replaces }) => replaces !== undefined && members.includes(replaces));

    const staying = [...members, ...joiners.map(({ server }) => server)];
    const left = complete ? [] : [...old.away, ...writeSet(old)].filter((server) => !staying.includes(server));
    const recruits = this.recruit(volume, index, { members, joiners, away: left }, move);
    for (const { server } of recruits) mark(left.includes(server) ? 'layout.resync' : 'layout.new-copy');
    this.count(volume, index, recruits);
    return {
      members,
      joiners: [...joiners, ...recruits],
      away: left.filter((server) => !recruits.some((recruit) => recruit.server === server)),
    };
  }

  /** New joiners. None comes from the old write set: a replica must see an epoch without itself to start afresh. */
  private recruit(
    volume: Volume,
    index: number,
    { members, joiners, away }: Roles,
    move?: Joiner,
    gone?: ServerId,
  ): Joiner[] {
    const { state, placement, preferences, seen } = this;
    const barred = writeSet(volume.layouts[index]!);
    const usable = (server: ServerId): boolean =>
      state.isUp(server) && !barred.includes(server) && !seen.isShunned(volume, server) && !seen.isResting(server);
    const fresh = (beside: ServerId[]) => (server: Server) =>
      usable(server.id) &&
      placement.canTake(server) &&
      (seen.hasJoinSlot(server.id) || preferences.holdsVolumeOf(volume, index, server.id)) &&
      placement.fits(server.id, beside, volume);

    if (members.length >= volume.replicas) {
      if (joiners.length > 0) return [];
      const misplaced =
        gone ??
        members.find((server) => state.servers.get(server)?.draining) ??
        members.find((server, at) => members.slice(0, at).some((other) => this.sharesDomain(server, other, volume)));
      if (misplaced === undefined) move ??= preferences.move(volume, index, members, (server) => usable(server.id));
      const replaces = misplaced ?? move?.replaces;
      if (replaces === undefined || !members.includes(replaces)) return [];
      const accepts = fresh(members.filter((server) => server !== replaces));
      const wished = move && state.servers.get(move.server);
      const server =
        wished && accepts(wished) ? wished.id : move ? undefined : preferences.pick(volume, index, accepts);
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
      const server = preferences.pick(volume, index, fresh([...taken, ...awaited]));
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
