import type { Broadcast, Standing } from './history.js';

/** A proposed view. It names runs of managers, so a manager that restarts is no longer on it. */
export interface Roster {
  /** Unique even if a manager that lost its disk uses a ballot twice. */
  id: string;
  ballot: number;
  /** Each member's `boot`, by manager id; null for the others. */
  boots: (string | null)[];
}

/** How far a member has come with its roster. It only ever rises. */
export const Phase = {
  joined: 0,
  /** Its promise is durable. */
  promised: 1,
  /** It has seen that every member's promise is durable. */
  confirmed: 2,
  /** It holds the view's starting point and takes part in the ring. */
  installed: 3,
  /** It has applied a broadcast of its own in this view, and so everything decided before the view. */
  serving: 4,
} as const;
export type Phase = (typeof Phase)[keyof typeof Phase];

/** Sent to every manager at each tick and each change. It is heartbeat, invitation, vote and receipt in one. */
export interface Status {
  type: 'status';
  /** Random for each run of a manager. */
  boot: string;
  /** Rises with each status of a run. */
  serial: number;
  /** A bit for each manager heard from lately. */
  hears: number;
  promised: number;
  standing: Standing;
  seat: {
    roster: Roster;
    phase: Phase;
    /** Its standing when it joined; dropped once no member can need it. */
    report: Standing | null;
    /** How many packets it has had from its predecessor, without a gap. */
    received: number;
  } | null;
}

/** Says that every member has logged the broadcasts of `origin` up to `serial`. */
export interface Ack {
  origin: number;
  serial: number;
}

export type RingItem = Broadcast | Ack;

export type LogMessage =
  | Status
  | { type: 'ring'; roster: string; packet: number; items: RingItem[] }
  | { type: 'fetch'; roster: string; applied: number; offset: number }
  | { type: 'piece'; roster: string; offset: number; total: number; text: string };
