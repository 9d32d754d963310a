import type { ServerId } from '../layout/layout.js';
import type { HostState } from './host-state.js';

/** The reads that one gateway has given one server, over all chunks and volumes: they queue for the same link. */
export class Load {
  /** Asked for and not yet answered. */
  bytes = 0;
  private tickets = 0;
  private latestAnswered = 0;
  private answeredAt = -Infinity;

  /** Returns the read's place in the queue. */
  ask(length: number): number {
    this.bytes += length;
    return ++this.tickets;
  }

  answered(ticket: number, now: number): void {
    this.latestAnswered = Math.max(this.latestAnswered, ticket);
    this.answeredAt = now;
  }

  /** Whether the read only waits its turn: the server has answered since then, and only reads that were ahead of it. */
  isQueued(ticket: number, since: number): boolean {
    return this.answeredAt > since && this.latestAnswered < ticket;
  }
}

/** By the one object that all the hosts of a gateway share. */
const gateways = new WeakMap<HostState['lag'], Map<ServerId, Load>>();

export function loadOf({ lag }: HostState, server: ServerId): Load {
  const loads = gateways.get(lag) ?? new Map<ServerId, Load>();
  const load = loads.get(server) ?? new Load();
  gateways.set(lag, loads.set(server, load));
  return load;
}
