import { LEASE_MS } from './timing.js';

/**
 * A chunk server's permission to answer reads alone. It needs recent grants from a majority of the managers, in a
 * term in which the server has learnt of every eviction that came before.
 */
export class Lease {
  term = 0;
  private until = -Infinity;
  private readonly grants: { term: number; until: number }[];

  constructor(managers: number) {
    this.grants = Array.from({ length: managers }, () => ({ term: 0, until: -Infinity }));
  }

  holds(now: number): boolean {
    return now < this.until;
  }

  /** A grant runs from when it was asked for, however late it arrives. */
  granted(manager: number, term: number, askedAt: number): void {
    const old = this.grants[manager];
    const until = askedAt + LEASE_MS;
    if (!old || term < old.term || (term === old.term && until <= old.until)) return;
    this.grants[manager] = { term, until };
    this.update();
  }

  enter(term: number): void {
    this.term = Math.max(this.term, term);
    this.update();
  }

  private update(): void {
    const ends = this.grants.filter(({ term }) => term === this.term).map(({ until }) => until);
    this.until = ends.sort((a, b) => b - a)[Math.floor(this.grants.length / 2)] ?? -Infinity;
  }
}
