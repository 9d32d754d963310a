// When a node counts as dead. Fencing makes a wrong verdict safe for the data, but it still costs pods their lives, so a
// verdict takes two witnesses: the managers hear nothing from the node, and nothing on it answers the operator.
import type { ClusterStatus } from '../../admin/api.js';
import { SILENCE_MS } from '../../protocol/layout/timing.js';

/** Nodes that fall silent within this time of each other have a common cause. */
const TOGETHER_MS = 60_000;
/** After a gap this long in the managers' reports, what was seen before it says nothing. */
const STALE_MS = 5000;

interface Silence {
  since: number;
  /** Whether a probe has failed since then. */
  probed: boolean;
  /** Whether the managers still count one of its chunk servers or managers as up. */
  vouched: boolean;
}

export class Vigil {
  private readonly silences = new Map<string, Silence>();
  private total = 0;
  private observedAt = -Infinity;

  /** The nodes whose gateway the managers do not hear. */
  get silent(): string[] {
    return [...this.silences.keys()];
  }

  /** Takes a status that has a majority. */
  observe(now: number, status: ClusterStatus, nodes: string[], managerNodes: string[]): void {
    const before = new Map(now - this.observedAt > STALE_MS ? [] : this.silences);
    const heard = new Set(status.gateways.filter(({ alive }) => alive).map(({ node }) => node));
    const vouched = new Set([
      ...status.servers.filter(({ state }) => state === 'up').map(({ node }) => node),
      ...status.managers.filter(({ inView }) => inView).map(({ id }) => managerNodes[id]),
    ]);
    [this.total, this.observedAt] = [nodes.length, now];
    this.silences.clear();
    for (const node of nodes.filter((name) => !heard.has(name))) {
      const { since = now - SILENCE_MS, probed = false } = before.get(node) ?? {};
      this.silences.set(node, { since, probed, vouched: vouched.has(node) });
    }
  }

  probed(now: number, node: string, answered: boolean): void {
    const silence = this.silences.get(node);
    if (silence) Object.assign(silence, answered ? { since: now, probed: false } : { probed: true });
  }

  /**
   * `among-many` if more than a third of the nodes fell silent with it. The fault is then more likely the network's or
   * the observer's, and the rest could not take all those pods anyway.
   */
  verdict(now: number, node: string, afterMs: number): 'alive' | 'dead' | 'among-many' {
    const own = this.silences.get(node);
    if (!own?.probed || own.vouched || now - own.since < afterMs || now - this.observedAt > STALE_MS) return 'alive';
    const together = [...this.silences.values()].filter(
      ({ since, vouched }) => !vouched && Math.abs(since - own.since) <= TOGETHER_MS,
    ).length;
    return together > 1 && 3 * together > this.total ? 'among-many' : 'dead';
  }
}
