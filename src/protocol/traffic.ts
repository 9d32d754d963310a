import type { ServerId } from './layout/layout.js';

/** The reads that one gateway has given one server, over all chunks and volumes: they queue for the same link. */
export class Load {
  /** Asked for and not yet answered. */
  bytes = 0;
  private tickets = 0;
  private latestAnswered = 0;
  private answeredAt = -Infinity;

  constructor(readonly server: ServerId) {}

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

/** What all the hosts of one gateway share. */
export class Traffic {
  /** Kept only for replicas that lag. */
  lagBytes = 0;
  private readonly loads = new Map<ServerId, Load>();

  loadOf(server: ServerId): Load {
    if (!this.loads.has(server)) this.loads.set(server, new Load(server));
    return this.loads.get(server)!;
  }
}
