import { AshlarError } from '../../base/errors.js';
import type { Random } from '../../base/random.js';
import type { ServerId } from './layout.js';
import type { Server } from './records.js';
import type { ClusterState } from './state.js';

/** In a cluster larger than this, a choice is the best of a random sample, so that its cost does not grow. */
const SAMPLE = 32;

export interface Rule {
  replicas: number;
  failureDomain: string;
  sizeBytes?: number;
  /** The node that should hold a replica. */
  home?: string;
}

/** Chooses servers for one batch of decisions, and counts its own choices as load. */
export class Placement {
  private all: Server[] | undefined;

  constructor(
    private readonly state: ClusterState,
    private readonly random: Random,
    private readonly hasRoom: (server: ServerId) => boolean,
    /** Choices that the state does not show yet. */
    private readonly chosen = new Map<ServerId, number>(),
  ) {}

  /** Undefined if the server's node lacks the label. */
  domain(server: ServerId, { failureDomain }: Rule): string | undefined {
    const node = this.state.servers.get(server)?.node;
    if (node === undefined || !failureDomain) return node;
    const labels = this.state.nodes.get(node) ?? {};
    return Object.hasOwn(labels, failureDomain) ? labels[failureDomain] : undefined;
  }

  /** Whether the server is in a failure domain of its own, beside `others`. */
  fits(server: ServerId, others: ServerId[], rule: Rule): boolean {
    const domain = this.domain(server, rule);
    return domain !== undefined && others.every((other) => other !== server && this.domain(other, rule) !== domain);
  }

  /** Chunks for each byte of capacity. Volumes are thin, so this is load to come rather than space used. */
  load(server: Server, more = 0): number {
    const chunks = this.state.loadOf(server.id) + this.added(server.id);
    return (chunks + more) / Math.max(server.capacityBytes, 1);
  }

  count(server: ServerId, chunks = 1): void {
    this.chosen.set(server, this.added(server) + chunks);
  }

  added(server: ServerId): number {
    return this.chosen.get(server) ?? 0;
  }

  canTake(server: Server): boolean {
    return server.state === 'up' && !server.draining && this.hasRoom(server.id);
  }

  /** The least loaded of the servers that `accepts`. */
  pick(accepts: (server: Server) => boolean): ServerId | undefined {
    const all = (this.all ??= [...this.state.servers.values()]);
    const sample = all.length > SAMPLE ? Array.from({ length: SAMPLE }, () => this.any(all)) : all;
    return (this.best(sample, accepts) ?? (sample === all ? undefined : this.best(all, accepts)))?.id;
  }

  /** The least loaded of the node's servers that `accepts`, if the node could hold a whole copy of the volume. */
  pickOn(node: string, sizeBytes: number, accepts: (server: Server) => boolean): ServerId | undefined {
    const servers = (this.all ??= [...this.state.servers.values()]).filter((server) => server.node === node);
    const capacity = servers.reduce((sum, server) => sum + server.capacityBytes, 0);
    return sizeBytes <= capacity ? this.best(servers, accepts)?.id : undefined;
  }

  /** The members of a new chunk. Servers that are full or down are a last resort. */
  place(rule: Rule): ServerId[] {
    const { home, sizeBytes = 0 } = rule;
    const local =
      home && this.pickOn(home, sizeBytes, (server) => this.canTake(server) && this.fits(server.id, [], rule));
    const members: ServerId[] = local ? [local] : [];
    const wishes = [(server: Server) => this.canTake(server), (server: Server) => server.state === 'up', () => true];
    for (const wish of wishes) {
      while (members.length < rule.replicas) {
        const next = this.pick((server) => !server.draining && wish(server) && this.fits(server.id, members, rule));
        if (!next) break;
        members.push(next);
      }
    }
    if (members.length < rule.replicas) {
      const domains = rule.failureDomain ? `values of the node label ${rule.failureDomain}` : 'nodes';
      // Not 'invalid': a server or a label may be seconds away, and Kubernetes shelves an invalid claim for minutes.
      throw new AshlarError(
        'no-space',
        `${rule.replicas} replicas need ${rule.replicas} failure domains (${domains}) with a chunk server, and ` +
          `the cluster has ${members.length}; lower replicas or add servers`,
      );
    }
    for (const member of members) this.count(member);
    return members;
  }

  /** The noise, worth two chunks, varies who shares chunks with whom, so that a rebuild runs from many to many. */
  private best(servers: Server[], accepts: (server: Server) => boolean): Server | undefined {
    let best: Server | undefined;
    let lowest = Infinity;
    for (const server of servers) {
      const load = this.load(server, 1 + 2 * this.random());
      if (load < lowest && accepts(server)) [best, lowest] = [server, load];
    }
    return best;
  }

  private any(servers: Server[]): Server {
    return servers[Math.floor(this.random() * servers.length)]!;
  }
}
