import type { HostOptions } from '../host.js';
import type { Request } from './messages.js';

/** What the reading and the writing half of a host share. */
export interface HostState extends HostOptions {
  /** Advancing this is the instant at which a write takes effect. */
  committed: number;
  /** The sum of the ticks so far. A process that was frozen therefore blames nobody for the time it missed. */
  time: number;
}

export const isOverdue = (state: HostState, since: number): boolean =>
  state.deadlineMs > 0 && state.time - since > state.deadlineMs;

export const requestOf = ({ chunk, layout, generation, committed }: HostState): Request => ({
  chunk,
  epoch: layout.epoch,
  generation,
  committed,
});
