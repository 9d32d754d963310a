import type { Surroundings } from '../base/process.js';
import type { Link } from '../net/network.js';
import type { ServerId } from '../protocol/layout/layout.js';
import type { Command } from '../protocol/layout/records.js';
import type { ClusterState } from '../protocol/layout/state.js';
import type { Message } from '../protocol/wire.js';

export type Peer = Link<Message>;

/** What the parts of one manager share. */
export interface Context extends Surroundings {
  readonly self: number;
  readonly managers: string[];
  readonly state: ClusterState;
  /** The members of its view. Undefined while it is not part of a majority, or the cluster has no identity yet. */
  view(): number[] | undefined;
  /**
   * Whether it is the one that acts on what all observe: the first of its view. Two may believe so at once, which is
   * safe, because every command states its premise.
   */
  directs(): boolean;
  /** Resolves once the command has been applied here. */
  propose(command: Command): Promise<void>;
  /** Proposes unless a command with the same key is under way. The caller tries again if it is still needed. */
  nudge(key: string, command: Command): void;
  /** Time that this process has spent running. It stands still while frozen, so that nobody else gets the blame. */
  awake(): number;
}

export function addressesOf(state: ClusterState, servers: Iterable<ServerId>): Record<ServerId, string> {
  const addresses: Record<ServerId, string> = {};
  for (const id of servers) addresses[id] = state.servers.get(id)?.address ?? '';
  return addresses;
}
