import { majorityOf } from '../../base/majority.js';
import type { Layout, ServerId } from '../layout/layout.js';

function countBits(set: number): number {
  let count = 0;
  for (; set !== 0; set &= set - 1) count++;
  return count;
}

/**
 * The servers that a host asks in one epoch. A set of them is a number, with a bit for each.
 *
 * While a chunk moves, a quorum is a majority both of the members and of the members as they will be. The joiner
 * copies what was decided before the move began, and what is decided later does not depend on the member that leaves.
 */
export class Voters {
  readonly servers: readonly ServerId[];
  readonly all: number;
  readonly members: number;
  private readonly successors: number;
  /** Of the volume's replicas, however many of them are members now. */
  private readonly majority: number;

  constructor({ members, joiners }: Layout, replicas: number) {
    const move = members.length < replicas ? undefined : joiners.find(({ replaces }) => members.includes(replaces!));
    this.servers = move ? [...members, move.server] : members;
    this.all = (1 << this.servers.length) - 1;
    this.members = (1 << members.length) - 1;
    this.successors = move ? this.all & ~this.bit(move.replaces!) : this.members;
    this.majority = majorityOf(replicas);
  }

  /** 0 for a server that has no vote. */
  bit(server: ServerId): number {
    const index = this.servers.indexOf(server);
    return index < 0 ? 0 : 1 << index;
  }

  isQuorum(set: number): boolean {
    return countBits(set & this.members) >= this.majority && countBits(set & this.successors) >= this.majority;
  }
}
