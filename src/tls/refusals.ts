import type { Log } from '../base/log.js';

/** The values of a metric's label. `role` and `node` are valid certificates that ask for too much. */
const REASONS = ['no-certificate', 'foreign', 'expired', 'role', 'node'] as const;
export type Reason = (typeof REASONS)[number];

const QUIET_MS = 10_000;
/** Of peers that are logged in one quiet period, for each reason. */
const MAX_PEERS = 8;
const MAX_TEXT = 500;

/** Counts every refusal, and logs few enough that a peer cannot fill the disk. */
export class Refusals {
  readonly counts = new Map<Reason, number>(REASONS.map((reason) => [reason, 0]));
  private readonly logged = new Map<Reason, { since: number; peers: Set<string> }>();

  constructor(private readonly log: Log) {}

  add(reason: Reason, from: { address: string | undefined; peer?: string }, why: string): void {
    const total = this.counts.get(reason)! + 1;
    this.counts.set(reason, total);
    const now = performance.now();
    let period = this.logged.get(reason);
    if (!period || now - period.since >= QUIET_MS) this.logged.set(reason, (period = { since: now, peers: new Set() }));
    const key = `${from.address} ${from.peer}`;
    if (period.peers.has(key) || period.peers.size >= MAX_PEERS) return;
    period.peers.add(key);
    this.log.warn({ reason, ...from, total }, `refused a peer: ${why.slice(0, MAX_TEXT)}`);
  }
}
