import { assert } from '../../base/errors.js';
import { mark } from '../../base/marks.js';
import { type History, standingOf } from './history.js';
import { Ledger, type LedgerEffects } from './ledger.js';
import { type LogMessage, Phase, type Roster, type Status } from './messages.js';
import { Peers } from './peers.js';
import { View, type ViewContext } from './view.js';

export interface MemberEffects extends LedgerEffects {
  send(to: number, message: LogMessage): void;
  /** This manager has caught up in a new view, and takes proposals. */
  entered(view: { id: number; members: number[] }): void;
  /** That view is over. Its undelivered proposals are decided before the next one is entered, or never. */
  left(reason: string): void;
}

export interface MemberOptions {
  self: number;
  count: number;
  /** Differs for each run of a manager. */
  boot: string;
  history: History;
  /** About how many bytes of applied commands to keep for managers that fall behind. */
  keepBytes: number;
}

/** One manager's side of the replicated log: decides which roster to be on, and tells the others. */
export class Member {
  private readonly context: ViewContext;
  private view: View | undefined;
  private entered = false;
  private serial = 0;
  /** Whether the others have yet to hear of a change. */
  private news = true;
  private freeTicks = 0;
  /** Set by a roster that came to nothing, so that rivals do not try again in step. */
  private backingOff = false;
  private announcedPhase: Phase | undefined;

  constructor(
    private readonly options: MemberOptions,
    private readonly effects: MemberEffects,
  ) {
    const { self, count, history, keepBytes } = options;
    const ledger = new Ledger(history, keepBytes, effects);
    this.context = { self, count, ledger, peers: new Peers(self, count), send: (to, m) => effects.send(to, m) };
  }

  /** `luck` is a random number in [0, 1). */
  tick(luck: number): void {
    this.context.peers.tick();
    this.view?.tick();
    this.freeTicks++;
    if (luck < 0.7) this.backingOff = false;
    this.news = true;
    this.settle();
  }

  receive(from: number, message: LogMessage): void {
    if (message.type === 'status') {
      if (this.context.peers.note(from, message)) this.news = true;
    } else if (message.roster === this.view?.roster.id) {
      this.view.receive(from, message);
      if (this.entered) return;
    }
    this.settle();
  }

  /** The first `count` writes are durable. */
  synced(count: number): void {
    this.context.ledger.synced(count);
    if (!this.entered) this.settle();
  }

  propose(command: string): void {
    assert(this.entered, 'proposals are made in a view');
    this.view!.propose(command);
  }

  /** Leaves the current roster. The others learn of it from the next status, or from the silence. */
  leave(reason: string): void {
    if (!this.view) return;
    this.view.leave();
    this.view = undefined;
    this.freeTicks = 0;
    this.news = true;
    this.backingOff = !this.entered;
    if (!this.entered) return mark('lcr.abandon-roster');
    this.entered = false;
    this.effects.left(reason);
  }

  private settle(): void {
    const trouble = this.view?.advance();
    if (trouble) this.leave(trouble);

    const roster = this.invitation() ?? this.proposal();
    if (roster) {
      this.leave('a new view is forming');
      this.view = new View(roster, this.context);
      this.news = true;
    }

    const { view } = this;
    if (view?.phase === Phase.serving && !this.entered) {
      this.entered = true;
      this.backingOff = false;
      this.effects.entered({ id: view.roster.ballot, members: view.members });
    }
    // That a member serves is of no urgency to the others.
    if (this.news || (view?.phase !== this.announcedPhase && !this.entered)) this.announce();
  }

  /** The highest ballot wins among rosters still gathering promises. Beyond that, a view ends only from within. */
  private invitation(): Roster | undefined {
    if (this.view && this.view.phase >= Phase.confirmed) return;
    const { self, count, boot, history } = this.options;
    let best: Roster | undefined;
    for (let id = 0; id < count; id++) {
      const roster = this.context.peers.status(id)?.seat?.roster;
      if (roster?.boots[self] === boot && roster.ballot > (best?.ballot ?? history.promised)) best = roster;
    }
    return best;
  }

  /** The lowest manager proposes. Another steps in after a while, since the lowest may see a different network. */
  private proposal(): Roster | undefined {
    const { self, count, boot, history } = this.options;
    const { peers } = this.context;
    const current = this.view?.members;
    if (this.backingOff || (current && (!this.entered || current[0] !== self || current.length === count))) return;
    const members = peers.bestClique(current ?? [self], standingOf(history));
    if (!members || members.length === current?.length) return;
    if (!current && Math.min(...members) !== self && this.freeTicks < 2 + self) return;

    const highest = Math.max(history.promised, ...members.map((id) => peers.status(id)?.promised ?? 0));
    const ballot = (Math.floor(highest / count) + 1) * count + self;
    const bootOf = (id: number): string => (id === self ? boot : peers.status(id)!.boot);
    const boots = Array.from({ length: count }, (_, id) => (members.includes(id) ? bootOf(id) : null));
    return { id: `${boot}-${ballot}`, ballot, boots };
  }

  private announce(): void {
    const { self, count, boot, history } = this.options;
    this.news = false;
    this.announcedPhase = this.view?.phase;
    const status: Status = {
      type: 'status',
      boot,
      serial: ++this.serial,
      hears: this.context.peers.hears,
      promised: history.promised,
      standing: standingOf(history),
      seat: this.view?.seat ?? null,
    };
    for (let id = 0; id < count; id++) if (id !== self) this.effects.send(id, status);
  }
}
