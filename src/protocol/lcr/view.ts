import { KiB } from '../../base/geometry.js';
import { mark } from '../../base/marks.js';
import { type Command, type Standing, standingOf } from './history.js';
import type { Ledger } from './ledger.js';
import { Inbox, Outbox } from './link.js';
import { type LogMessage, Phase, type RingItem, type Roster, type Status } from './messages.js';
import { type Peers, SILENT_TICKS } from './peers.js';
import { mayFormView, newest } from './quorum.js';
import { Ring } from './ring.js';

/** Characters of a handover in one message. Escaped as JSON, they still fit a frame. */
const PIECE_LENGTH = 512 * KiB;
/** A view whose members all answer, but in which nothing moves for this long, is given up. */
const STUCK_TICKS = 40;
const MAX_PLEDGES = 32;

export interface ViewContext {
  self: number;
  count: number;
  peers: Peers;
  ledger: Ledger;
  send(to: number, message: LogMessage): void;
}

/** One manager's part in one roster, from its promise until it leaves. It never returns to a roster it has left. */
export class View {
  readonly members: number[];
  phase: Phase = Phase.joined;
  private readonly others: number[];
  private readonly report: Standing;
  /** The members that have been seen on this roster. */
  private readonly arrived = new Set<number>();
  private readonly inbox = new Inbox();
  private readonly outbox: Outbox;
  private ring: Ring | undefined;
  /** What the predecessor sent before this member had installed the view. */
  private early: RingItem[] = [];
  private download: { source: number; cluster: string; text: string; waited: number } | undefined;
  private readonly handovers = new Map<number, string>();
  private age = 0;
  private stuck = 0;
  private left = false;

  constructor(
    readonly roster: Roster,
    private readonly context: ViewContext,
  ) {
    const { self, count, ledger } = context;
    this.members = roster.boots.flatMap((boot, id) => (boot === null ? [] : [id]));
    this.others = this.members.filter((id) => id !== self);
    this.outbox = new Outbox((packet, items) =>
      context.send(this.successor, { type: 'ring', roster: roster.id, packet, items }),
    );
    const { cluster, pledges } = ledger.history;
    const mayFound = cluster === null && this.members.length === count;
    ledger.write({
      type: 'promise',
      ballot: roster.ballot,
      pledges: mayFound ? [...pledges, roster.id].slice(-MAX_PLEDGES) : pledges,
    });
    this.report = standingOf(ledger.history);
    this.whenDurable(() => (this.phase = Phase.promised));
  }

  get seat(): Status['seat'] {
    const { roster, phase } = this;
    return { roster, phase, report: phase === Phase.serving ? null : this.report, received: this.inbox.received };
  }

  /** Acts on what the members last said. Gives the reason if the view cannot go on. */
  advance(): string | undefined {
    for (const id of this.others) {
      const trouble = this.check(id);
      if (trouble) return `manager ${id} ${trouble}`;
    }
    if (this.stuck > STUCK_TICKS) return 'it makes no progress';
    this.outbox.confirm(this.seatOf(this.successor)?.received ?? 0);

    // Confirming shows that each member still had its disk when all the promises stood. If it loses the disk later,
    // the majority that takes it back includes one of those promises, so it cannot be led into an older ballot.
    if (this.phase === Phase.promised && this.allReached(Phase.promised)) this.phase = Phase.confirmed;
    if (this.phase === Phase.confirmed && !this.download && this.allReached(Phase.confirmed)) return this.decide();
  }

  propose(command: Command): void {
    this.ring!.broadcast(command);
  }

  receive(from: number, message: Exclude<LogMessage, Status>): void {
    switch (message.type) {
      case 'ring': {
        const items = this.inbox.accept(message.packet, message.items);
        if (this.ring) this.ring.receive(items);
        else this.early.push(...items);
        return;
      }
      case 'fetch':
        return this.serve(from, message.applied, message.offset);
      case 'piece':
        return this.collect(message.offset, message.total, message.text);
    }
  }

  tick(): void {
    this.age++;
    const idle = this.phase === Phase.serving && this.context.ledger.history.pending.length === 0;
    this.stuck = idle ? 0 : this.stuck + 1;
    // A handover may take any time while it moves. The two managers involved watch it for the rest.
    if (this.phase === Phase.installed && !this.allReached(Phase.installed)) this.stuck = 0;
    this.outbox.tick();
    if (this.download && ++this.download.waited > 1) this.fetch();
  }

  leave(): void {
    this.left = true;
  }

  private check(id: number): string | undefined {
    const status = this.context.peers.status(id);
    if (!status) return 'is silent';
    if (status.seat?.roster.id === this.roster.id) return void this.arrived.add(id);
    if (this.arrived.has(id) || status.promised >= this.roster.ballot) return 'has left';
    const proposer = this.roster.ballot % this.context.count === this.context.self;
    if (proposer && status.boot !== this.roster.boots[id]) return 'has restarted';
    if (this.age >= SILENT_TICKS) return 'did not join';
  }

  /** Every member works out the same starting point from the same reports. */
  private decide(): string | undefined {
    const { self, count, ledger } = this.context;
    const reports = this.members.map((id) => (id === self ? this.report : this.seatOf(id)!.report!));
    if (!mayFormView(reports, count)) return 'too few of its members hold the state';
    const best = newest(reports);
    const source = this.members[best]!;
    const { cluster } = reports[best]!;
    if (cluster === null || source === self) {
      ledger.installOwn(this.roster.ballot, cluster ?? this.roster.id);
      this.startRing();
    } else if (this.seatOf(source)!.phase >= Phase.installed) {
      if (this.report.cluster === null) mark('lcr.admit-blank');
      this.download = { source, cluster, text: '', waited: 0 };
      this.fetch();
    }
  }

  private fetch(): void {
    const { source, text } = this.download!;
    const { applied } = this.report;
    this.context.send(source, { type: 'fetch', roster: this.roster.id, applied, offset: text.length });
  }

  /** Nothing is delivered before every member has installed the view, so the history stands still meanwhile. */
  private serve(to: number, applied: number, offset: number): void {
    if (this.phase !== Phase.installed || this.context.ledger.history.applied !== this.report.applied) return;
    const whole = this.handovers.get(to) ?? this.context.ledger.handOver(applied);
    this.handovers.set(to, whole);
    const text = whole.slice(offset, offset + PIECE_LENGTH);
    this.context.send(to, { type: 'piece', roster: this.roster.id, offset, total: whole.length, text });
  }

  private collect(offset: number, total: number, text: string): void {
    const { download } = this;
    if (download?.text.length !== offset) return;
    download.text += text;
    download.waited = this.stuck = 0;
    if (download.text.length < total) return this.fetch();
    this.download = undefined;
    this.context.ledger.installFrom(this.roster.ballot, download.cluster, download.text);
    this.startRing();
  }

  /** The ring sends nothing until its first broadcast is durable, and the installation was written before that. */
  private startRing(): void {
    const { self, ledger } = this.context;
    this.phase = Phase.installed;
    this.ring = new Ring(this.members.indexOf(self), this.members.length, ledger.history, {
      log: (broadcast) => ledger.write({ type: 'broadcast', broadcast }),
      whenDurable: (action) => this.whenDurable(action),
      forward: (items) => this.outbox.send(items),
      deliver: (own) => {
        this.stuck = 0;
        ledger.applyNext(own);
        if (!own || this.phase === Phase.serving) return;
        this.phase = Phase.serving;
        this.handovers.clear();
      },
    });
    this.ring.broadcast(null);
    this.ring.receive(this.early.splice(0));
  }

  private whenDurable(action: () => void): void {
    this.context.ledger.whenDurable(() => {
      if (!this.left) action();
    });
  }

  private get successor(): number {
    return this.members.find((id) => id > this.context.self) ?? this.members[0]!;
  }

  private seatOf(id: number): Status['seat'] {
    const seat = this.context.peers.status(id)?.seat;
    return seat?.roster.id === this.roster.id ? seat : null;
  }

  private allReached(phase: Phase): boolean {
    return this.others.every((id) => (this.seatOf(id)?.phase ?? -1) >= phase);
  }
}
