import { assert } from '../../base/errors.js';
import { mark } from '../../base/marks.js';
import { type Command, type History, type LogRecord, takeNext, update } from './history.js';
import { weightOf } from './ring.js';

export interface LedgerEffects {
  /** Appends a record. Records become durable in order. */
  write(record: LogRecord): void;
  /** Stores the state machine and the history afresh. It counts as one write. */
  rewrite(): void;
  /** `own` marks this manager's proposals in its current view, which come in the order they were made. */
  apply(command: string, own: boolean): void;
  snapshot(): string;
  restore(snapshot: string): void;
}

interface Handover {
  /** How many commands come before `commands`. */
  applied: number;
  commands: Command[];
}

/** A manager's history, with what is needed to make it durable and to hand it to another manager. */
export class Ledger {
  private written = 0;
  private readonly waiting: { written: number; action: () => void }[] = [];
  private loggedApplied: number;
  /** The commands applied last, which spare a manager that is only a little behind a whole snapshot. */
  private recent: Command[] = [];
  private recentWeight = 0;

  constructor(
    readonly history: History,
    private readonly keepWeight: number,
    private readonly effects: LedgerEffects,
  ) {
    this.loggedApplied = history.applied;
  }

  write(record: LogRecord): void {
    // Progress rides along with other records: if it is lost, the next view decides the same commands again.
    if (this.loggedApplied < this.history.applied) {
      this.loggedApplied = this.history.applied;
      this.write({ type: 'applied', count: this.loggedApplied });
    }
    update(this.history, record, () => assert(false, 'a record being written applies nothing'));
    this.written++;
    this.effects.write(record);
  }

  /** Runs `action` once the write just made is durable. */
  whenDurable(action: () => void): void {
    this.waiting.push({ written: this.written, action });
  }

  /** The first `count` writes are durable. */
  synced(count: number): void {
    while (this.waiting[0] && this.waiting[0].written <= count) this.waiting.shift()!.action();
  }

  applyNext(own: boolean): void {
    const command = takeNext(this.history);
    this.recent.push(command);
    this.recentWeight += weightOf(command);
    if (this.recentWeight > 2 * this.keepWeight) {
      let dropped = 0;
      while (this.recentWeight > this.keepWeight) this.recentWeight -= weightOf(this.recent[dropped++] as Command);
      this.recent.splice(0, dropped);
    }
    if (command !== null) this.effects.apply(command, own);
  }

  /** Installs a view that starts from this manager's own history. */
  installOwn(ballot: number, cluster: string): void {
    const { inherited, pending } = this.history;
    if (pending.length > 0) mark('lcr.inherit-pending');
    this.write({ type: 'install', ballot, cluster, inherited: [...inherited, ...pending.map((b) => b.command)] });
  }

  /** The installed view's starting point, for a member that has applied `applied` commands. */
  handOver(applied: number): string {
    const { history, recent } = this;
    const known = [...recent, ...history.inherited];
    const skip = applied - (history.applied - recent.length);
    assert(skip <= known.length, 'a view starts from a history that holds every applied command');
    if (skip >= 0) return `${JSON.stringify({ applied, commands: known.slice(skip) } satisfies Handover)}\n`;
    const handover: Handover = { applied: history.applied, commands: history.inherited };
    return `${JSON.stringify(handover)}\n${this.effects.snapshot()}`;
  }

  /** Installs a view from another member's `handOver`, dropping whatever this manager had not applied. */
  installFrom(ballot: number, cluster: string, text: string): void {
    const split = text.indexOf('\n');
    const { applied, commands } = JSON.parse(text.slice(0, split)) as Handover;
    this.write({ type: 'install', ballot, cluster, inherited: commands });
    if (applied === this.history.applied) return;
    assert(applied > this.history.applied, 'a state machine never goes back');
    mark('lcr.install-snapshot');
    this.effects.restore(text.slice(split + 1));
    this.history.applied = this.loggedApplied = applied;
    this.recent = [];
    this.recentWeight = 0;
    this.written++;
    this.effects.rewrite();
  }
}
