import { assert } from '../../base/errors.js';

/** A command as JSON text, which no state machine can alter by keeping a reference. Null changes no state. */
export type Command = string | null;

/** A command broadcast in the current view. `origin` is a position in the ring, and indexes `clock`. */
export interface Broadcast {
  command: Command;
  origin: number;
  clock: number[];
}

/** What a manager holds but has not applied. */
export interface Tail {
  /** The view's starting point, in order. It is decided once every member has installed the view. */
  inherited: Command[];
  /** The view's own broadcasts, in delivery order. They follow `inherited`. */
  pending: Broadcast[];
}

/** What others need to know of a manager's history to choose where a view starts. */
export interface Standing {
  /** The id of the roster that founded the cluster. A manager without one is blank. */
  cluster: string | null;
  /** While blank, the rosters it has promised that might have founded a cluster. */
  pledges: string[];
  /** The ballot of the newest view installed. */
  installed: number;
  /** How many commands have been applied. */
  applied: number;
}

/** Everything that a manager must remember, apart from its state machine. */
export interface History extends Standing, Tail {
  promised: number;
}

/** A change to a `History`, as stored. */
export type LogRecord =
  | { type: 'promise'; ballot: number; pledges: string[] }
  | { type: 'install'; ballot: number; cluster: string; inherited: Command[] }
  | { type: 'broadcast'; broadcast: Broadcast }
  | { type: 'applied'; count: number };

export const blankHistory = (): History => ({
  cluster: null,
  pledges: [],
  installed: 0,
  applied: 0,
  promised: 0,
  inherited: [],
  pending: [],
});

export const standingOf = ({ cluster, pledges, installed, applied }: History): Standing => ({
  cluster,
  pledges,
  installed,
  applied,
});

/** A broadcast's number among those of its origin. */
export const serialOf = ({ origin, clock }: Broadcast): number => clock[origin]!;

/** LCR's total order: of two concurrent broadcasts, the one from further along the ring comes first. */
export function precedes(a: Broadcast, b: Broadcast): boolean {
  return a.origin <= b.origin ? serialOf(a) <= b.clock[a.origin]! : a.clock[b.origin]! < serialOf(b);
}

/** Counts the first unapplied command as applied, and gives it. */
export function takeNext(history: History): Command {
  const command = history.inherited.length > 0 ? history.inherited.shift() : history.pending.shift()?.command;
  assert(command !== undefined, 'only a logged command is applied');
  history.applied++;
  return command;
}

/** The one way in which a record changes a history, when it is written and when it is replayed. */
export function update(history: History, record: LogRecord, apply: (command: Command) => void): void {
  switch (record.type) {
    case 'promise':
      history.promised = record.ballot;
      history.pledges = record.pledges;
      return;
    case 'install':
      history.cluster = record.cluster;
      history.pledges = [];
      history.installed = record.ballot;
      history.inherited = [...record.inherited];
      history.pending = [];
      return;
    case 'broadcast': {
      const before = history.pending.findLastIndex((other) => precedes(other, record.broadcast));
      history.pending.splice(before + 1, 0, record.broadcast);
      return;
    }
    case 'applied':
      while (history.applied < record.count) apply(takeNext(history));
  }
}
