import { KiB, MiB, volumeOf } from '../../base/geometry.js';
import { mark } from '../../base/marks.js';
import type { Range } from '../../store/api.js';
import type { Failure, ReadOp } from '../host.js';
import { sealsNeeded, type ServerId } from '../layout/layout.js';
import type { Load } from '../traffic.js';
import { isOverdue, requestOf, type HostState } from './host-state.js';
import type { Mirror } from './messages.js';

/** How long a replica may answer nothing before another is asked too. It doubles twice, so that overload is not fed. */
const PATIENCE_MS = { mirror: 250, quorum: 100 };
/** The pause after every member has refused. */
const BACKOFF_MS = 50;
/** How long a member that let a read time out is asked last, unless it answers meanwhile. */
const AVOID_MS = 5000;
/** How much more must be outstanding at a chunk's first choice before reads spill over to another member. */
const SPILL_BYTES = { local: 4 * MiB, remote: 256 * KiB };
/** How often each member must report damage before the read fails. Meanwhile they try to repair each other. */
const DAMAGE_REPORTS = 20;

interface Member {
  readonly server: ServerId;
  readonly load: Load;
  headStart: number;
  avoidUntil: number;
}

interface Read {
  readonly op: ReadOp;
  readonly request: number;
  readonly since: number;
  /** The member asked last. */
  asked: Member | undefined;
  /** Its place in that member's queue, or 0 once the member has refused it. */
  ticket: number;
  retryAt: number;
  /** Whether that member was silent then. If it speaks again, it has most likely lost the request. */
  intoSilence: boolean;
  timeouts: number;
  refusals: number;
  damage: Map<ServerId, number> | undefined;
  /** An answer without a lease, and the members that have yet to confirm that its epoch is the current one. */
  unconfirmed: { result: Buffer | Range[]; by: Set<ServerId> } | undefined;
}

export interface WritesView {
  /** Whether a read of the range must wait. */
  clouds(range: Range): boolean;
  isCurrent(server: ServerId): boolean;
}

/** The reads of one chunk. Each asks one member, and carries the commit point so that it is applied first. */
export class HostReads {
  private reads = new Map<number, Read>();
  private members: Member[];
  private requests = 0;
  private readonly patienceMs: number;

  constructor(
    private readonly state: HostState,
    private readonly writes: WritesView,
  ) {
    this.members = this.freshMembers();
    this.patienceMs = PATIENCE_MS[state.rules.protocol];
  }

  get idle(): boolean {
    return this.reads.size === 0;
  }

  submit(op: ReadOp, since = this.state.time): void {
    const read: Read = {
      op,
      request: ++this.requests,
      since,
      asked: undefined,
      ticket: 0,
      retryAt: 0,
      intoSilence: false,
      timeouts: 0,
      refusals: 0,
      damage: undefined,
      unconfirmed: undefined,
    };
    this.reads.set(read.request, read);
    this.ask(read);
  }

  answered(server: ServerId, message: Mirror<'data' | 'mapped'>): void {
    const read = this.reads.get(message.request);
    const member = read?.asked?.server === server ? read.asked : this.members.find((it) => it.server === server);
    if (member) {
      member.avoidUntil = 0;
      member.load.answered(read?.asked === member ? read.ticket : 0, this.state.effects.now());
    }
    const result = message.type === 'data' ? message.data : message.ranges;
    if (!read || (read.op.kind === 'read') !== (message.type === 'data')) return;
    if (message.type === 'data' && result.length !== read.op.length) return;
    if (message.leased) return this.finish(read, undefined, result);
    const first = !read.unconfirmed;
    read.unconfirmed ??= { result, by: new Set(this.state.layout.members) };
    this.confirmed(server, message.request);
    if (first && this.reads.has(read.request)) this.confirm(read);
  }

  /** Once too few members are left unheard to have ended the epoch, the answer came from the current one. */
  confirmed(server: ServerId, request: number): void {
    const { rules, layout } = this.state;
    const read = this.reads.get(request);
    if (!read?.unconfirmed?.by.delete(server) || read.unconfirmed.by.size >= sealsNeeded(rules, layout)) return;
    mark('mirror.read-confirmed');
    this.finish(read, undefined, read.unconfirmed.result);
  }

  refused(server: ServerId, { request, reason }: Mirror<'refused'>): void {
    const read = this.reads.get(request);
    if (read?.asked?.server !== server) return;
    read.ticket = 0;
    const { members, joiners, away } = this.state.layout;
    if (reason === 'unknown') {
      mark('mirror.read-elsewhere');
      const damage = (read.damage ??= new Map<ServerId, number>());
      damage.set(server, (damage.get(server) ?? 0) + 1);
      const everywhere = members.every((member) => (damage.get(member) ?? 0) >= DAMAGE_REPORTS);
      // A copy that is away may still be good, so the read waits for it.
      if (everywhere && joiners.length + away.length === 0) return this.finish(read, 'damaged');
    }
    if (++read.refusals % members.length === 0) read.retryAt = this.state.time + BACKOFF_MS;
    else this.ask(read);
  }

  changeEpoch(): void {
    const reads = [...this.reads.values()];
    this.reads.clear();
    this.members = this.freshMembers();
    for (const { op, asked } of reads) if (asked) asked.load.bytes -= op.length;
    for (const { op, since } of reads) this.submit(op, since);
  }

  /** Returns whether a read is held up, so that a newer layout might help. */
  tick(): boolean {
    const { state } = this;
    let stuck = false;
    // A map's outgrown tables each point to the next, so one that has aged keeps every later read from being collected.
    this.reads = new Map(this.reads);
    for (const read of this.reads.values()) {
      if (isOverdue(state, read.since)) {
        state.effects.aborted('deadline');
        this.finish(read, 'deadline');
      } else if (read.intoSilence && !state.effects.isSilent(read.asked!.server)) {
        this.ask(read);
      } else if (state.time >= read.retryAt && !this.isQueued(read)) {
        stuck = true;
        if (read.asked && read.refusals === 0) {
          read.timeouts++;
          read.asked.avoidUntil = state.time + AVOID_MS;
        }
        this.confirm(read);
        this.ask(read);
      }
    }
    return stuck;
  }

  failAll(failure: Failure): void {
    for (const read of [...this.reads.values()]) this.finish(read, failure);
  }

  /** Asking another member for a read that only waits its turn would double the traffic on links that are full. */
  private isQueued({ asked, ticket }: Read): boolean {
    return asked?.load.isQueued(ticket, this.state.effects.now() - this.patienceMs) ?? false;
  }

  private ask(read: Read): void {
    if (this.writes.clouds(read.op)) return;
    const { members } = this;
    const { chunk, layout, generation, committed, time, effects } = this.state;
    const { kind: type, offset, length } = read.op;
    const { asked: before, request } = read;
    // After the first, they are asked in turn, so that a read reaches every member.
    const member = before ? members[(members.indexOf(before) + 1) % members.length]! : this.leastBusy();
    if (before) {
      before.load.bytes -= length;
      effects.count('retries');
    }
    read.ticket = member.load.ask(length);
    read.asked = member;
    read.intoSilence = before !== undefined && effects.isSilent(member.server);
    read.retryAt = time + (this.patienceMs << Math.min(read.timeouts, 2));
    effects.send(member.server, { type, chunk, epoch: layout.epoch, generation, committed, request, offset, length });
  }

  private leastBusy(): Member {
    const { time, effects } = this.state;
    let best = this.members[0]!;
    let lowest = Infinity;
    for (const member of this.members) {
      const fit = member.avoidUntil <= time && this.writes.isCurrent(member.server) && !effects.isSilent(member.server);
      const bytes = member.load.bytes - member.headStart;
      if (fit && bytes < lowest) [best, lowest] = [member, bytes];
      // Only the first choice has a head start.
      if (lowest < 0) break;
    }
    return best;
  }

  private confirm({ unconfirmed, request }: Read): void {
    for (const server of unconfirmed?.by ?? []) {
      this.state.effects.send(server, { type: 'confirm', ...requestOf(this.state), request });
    }
  }

  private finish(read: Read, failure: Failure | undefined, result?: Buffer | Range[]): void {
    if (!this.reads.delete(read.request)) return;
    if (read.asked) read.asked.load.bytes -= read.op.length;
    read.op.done(failure, result);
  }

  /** From the first choice on. That is a member on this node; failing that, it varies with the chunk. */
  private freshMembers(): Member[] {
    const { layout, effects, chunk } = this.state;
    const { members } = layout;
    const local = members.findIndex((server) => effects.isLocal(server));
    const first = local < 0 ? (chunk + volumeOf(chunk)) % members.length : local;
    const headStart = local < 0 ? SPILL_BYTES.remote : SPILL_BYTES.local;
    return [...members.slice(first), ...members.slice(0, first)].map((name, n) => {
      const load = this.state.traffic.loadOf(name);
      // Each layout has its own copy of the name, and this one is in the processor's cache.
      return { server: load.server, load, headStart: n === 0 ? headStart : 0, avoidUntil: 0 };
    });
  }
}
