import type { V1Node } from '@kubernetes/client-node';
import type { ClusterStatus, VolumeInfo } from '../admin/api.js';
import { type Report, statusIn } from './manager-link.js';
import { labelsOf, nameOf } from './nodes.js';

/** Which nodes the cluster can do without and still serve every volume. */
export class Margin {
  private readonly status: ClusterStatus | undefined;
  private readonly labels: Map<string, Record<string, string>>;
  private readonly up: Set<string>;
  /** By node: the volumes that would lose a current copy with it. */
  private readonly held = new Map<string, Set<VolumeInfo>>();

  constructor(
    report: Report,
    nodes: V1Node[],
    private readonly managerNodes: string[],
  ) {
    this.status = statusIn(report);
    this.labels = new Map(nodes.map((node) => [nameOf(node), labelsOf(node)]));
    this.up = new Set(this.status?.servers.filter(({ state }) => state === 'up').map(({ name }) => name));
    for (const volume of 'volumes' in report ? report.volumes : []) {
      for (const { node, server, current } of volume.placement) {
        if (current > 0 && this.up.has(server)) this.held.set(node, (this.held.get(node) ?? new Set()).add(volume));
      }
    }
  }

  /** Why `node` must stay while the nodes in `without` are away, or undefined if it can go. */
  whyNeeded(node: string, without: Iterable<string> = []): string | undefined {
    const { status, managerNodes } = this;
    if (!status) return 'no majority of managers answers';
    const gone = new Set([...without, node]);
    for (const volume of this.held.get(node) ?? []) {
      const why = this.shortage(volume, node, gone);
      if (why) return why;
    }

    const serving = status.managers.filter(({ inView }) => inView).map(({ id }) => managerNodes[id]!);
    const left = serving.filter((home) => !gone.has(home)).length;
    if (serving.includes(node) && 2 * left <= managerNodes.length) {
      return `only ${left} of ${managerNodes.length} managers would be left`;
    }

    // Snapshots come with no placement, so any that lacks a copy may depend on any server, unless this node is the cause.
    const own = status.servers.filter((server) => server.node === node && server.chunks > 0);
    const wanting = status.snapshots.degraded + status.snapshots.unavailable;
    if (wanting > 0 && own.length > 0 && own.every(({ state }) => state === 'up')) {
      return 'a snapshot lacks a current copy';
    }
    return undefined;
  }

  /**
   * Placement is known by server, not by chunk. But a chunk has at most one replica in a failure domain, so at worst it
   * lacks one for each domain that is leaving or in trouble.
   */
  private shortage(volume: VolumeInfo, node: string, gone: Set<string>): string | undefined {
    const { name, placement, failureDomain, replicas } = volume;
    const healthy = volume.health === 'healthy';
    const behind = placement.filter((row) => !healthy && (row.stale + row.resyncing > 0 || !this.up.has(row.server)));
    const lost = [...behind, ...placement.filter((row) => gone.has(row.node))];
    const domains = new Set(lost.map((row) => this.labels.get(row.node)?.[failureDomain] ?? `node ${row.node}`));
    const left = Math.max(0, replicas - domains.size - Number(!healthy && behind.length === 0));
    const needed = Math.max(volume.minReplicas, volume.readQuorum);
    if (left >= needed) return undefined;

    const others = [...new Set(lost.map((row) => row.node))].filter((other) => other !== node).sort();
    const until = others.length > 0 ? `, until its copies on ${others.join(', ')} are back and resynced` : '';
    return `volume ${name} needs ${needed} current ${needed === 1 ? 'copy' : 'copies'} and would have ${left}${until}`;
  }
}
