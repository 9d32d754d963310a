import type { DialedLink, Network } from './network.js';

/** Links to peers whose addresses are learnt as they go, and may change. */
export class Directory<M> {
  private readonly entries = new Map<string, { address: string; link: DialedLink<M> }>();

  constructor(
    private readonly network: Network<M>,
    private readonly receive: (peer: string, message: M) => void,
  ) {}

  /** An empty address forgets the peer. */
  learn(addresses: Record<string, string>): void {
    for (const [peer, address] of Object.entries(addresses)) {
      const entry = this.entries.get(peer);
      if (entry?.address === address) continue;
      entry?.link.close();
      this.entries.delete(peer);
      if (!address) continue;
      this.entries.set(peer, { address, link: this.network.dial(address, peer, (m) => this.receive(peer, m)) });
    }
  }

  /** A message to an unknown peer is lost. */
  send(peer: string, message: M): void {
    this.entries.get(peer)?.link.send(message);
  }

  queuedBytes(peer: string): number {
    return this.entries.get(peer)?.link.queuedBytes ?? 0;
  }

  heard(peer: string): number {
    return this.entries.get(peer)?.link.heard ?? 0;
  }

  close(): void {
    for (const { link } of this.entries.values()) link.close();
    this.entries.clear();
  }
}
