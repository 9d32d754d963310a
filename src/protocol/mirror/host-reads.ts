import { mark } from '../../base/marks.js';
import type { Range } from '../../store/api.js';
import type { ServerId } from '../layout/layout.js';
import { isOverdue, type Failure, type HostState, type ReadOp } from './host-port.js';
import type { Mirror } from './messages.js';

/** How long a replica has before the next one is asked too. It doubles twice, so that overload is not fed. */
const PATIENCE_MS = 250;
/** The pause after every member has refused. */
const BACKOFF_MS = 50;
/** How often each member must report damage before the read fails. Meanwhile they try to repair each other. */
const DAMAGE_REPORTS = 20;

interface Read {
  readonly op: ReadOp;
  readonly request: number;
  readonly since: number;
  /** The member asked last. */
  asked: ServerId | undefined;
  retryAt: number;
  timeouts: number;
  refusals: number;
  damage: Map<ServerId, number> | undefined;
  /** An answer without a lease, and the members that have yet to confirm that its epoch is the current one. */
  unconfirmed: { result: Buffer | Range[]; by: Set<ServerId> } | undefined;
}

/**
 * The reads of one chunk. Each asks one member and carries the commit point, so the member applies every
 * acknowledged write first and has no reason to wait for the others.
 */
export class HostReads {
  private readonly reads = new Map<number, Read>();
  private requests = 0;

  constructor(
    private readonly state: HostState,
    private preferred: ServerId,
    private readonly mustWait: (range: Range) => boolean,
  ) {}

  get idle(): boolean {
    return this.reads.size === 0;
  }

  submit(op: ReadOp, since = this.state.time): void {
    const read: Read = {
      op,
      request: ++this.requests,
      since,
      asked: undefined,
      retryAt: 0,
      timeouts: 0,
      refusals: 0,
      damage: undefined,
      unconfirmed: undefined,
    };
    this.reads.set(read.request, read);
    this.ask(read, this.preferred);
  }

  answered(server: ServerId, message: Mirror<'data' | 'mapped'>): void {
    const read = this.reads.get(message.request);
    if (!read) return;
    const result = message.type === 'data' ? message.data : message.ranges;
    if (
      read.op.kind === 'read' ? message.type !== 'data' || result.length !== read.op.length : message.type === 'data'
    ) {
      return;
    }
    if (message.leased) return this.finish(read, undefined, result);
    const first = !read.unconfirmed;
    read.unconfirmed ??= { result, by: new Set(this.state.layout.members) };
    this.confirmed(server, message.request);
    if (first) this.confirm(read);
  }

  /** A new epoch needs at least one member sealed, so if none was, the answer came from the current one. */
  confirmed(server: ServerId, request: number): void {
    const read = this.reads.get(request);
    if (!read?.unconfirmed?.by.delete(server) || read.unconfirmed.by.size > 0) return;
    mark('mirror.read-confirmed');
    this.finish(read, undefined, read.unconfirmed.result);
  }

  refused(server: ServerId, { request, reason }: Mirror<'refused'>): void {
    const read = this.reads.get(request);
    if (!read || read.asked !== server) return;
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
    else this.ask(read, this.after(server));
  }

  changeEpoch(preferred: ServerId): void {
    this.preferred = preferred;
    const reads = [...this.reads.values()];
    this.reads.clear();
    for (const { op, since } of reads) this.submit(op, since);
  }

  /** Returns whether a read is held up, so that a newer layout might help. */
  tick(): boolean {
    const { state } = this;
    let stuck = false;
    for (const read of this.reads.values()) {
      if (isOverdue(state, read.since)) {
        state.effects.aborted('deadline');
        this.finish(read, 'deadline');
      } else if (state.time >= read.retryAt) {
        stuck = true;
        if (read.refusals === 0) read.timeouts++;
        const next = read.asked ? this.after(read.asked) : this.preferred;
        if (read.asked === this.preferred) this.preferred = next;
        this.confirm(read);
        this.ask(read, next);
      }
    }
    return stuck;
  }

  failAll(failure: Failure): void {
    for (const read of [...this.reads.values()]) this.finish(read, failure);
  }

  private ask(read: Read, server: ServerId): void {
    if (this.mustWait(read.op)) return;
    const { chunk, layout, committed, time, effects } = this.state;
    const { epoch, generation } = layout;
    const { kind: type, offset, length } = read.op;
    read.asked = server;
    read.retryAt = time + (PATIENCE_MS << Math.min(read.timeouts, 2));
    effects.send(server, { type, chunk, epoch, generation, committed, request: read.request, offset, length });
  }

  private confirm({ unconfirmed, request }: Read): void {
    const { chunk, layout, committed, effects } = this.state;
    const { epoch, generation } = layout;
    for (const server of unconfirmed?.by ?? []) {
      effects.send(server, { type: 'confirm', chunk, epoch, generation, committed, request });
    }
  }

  private after(server: ServerId): ServerId {
    const { members } = this.state.layout;
    return members[(members.indexOf(server) + 1) % members.length]!;
  }

  private finish(read: Read, failure: Failure | undefined, result?: Buffer | Range[]): void {
    if (this.reads.delete(read.request)) read.op.done(failure, result);
  }
}
