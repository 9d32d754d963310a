import { majorityOf } from '../base/majority.js';
import { mark } from '../base/marks.js';
import type { ServerId } from '../protocol/layout/layout.js';
import type { Server } from '../protocol/layout/records.js';
import { BEAT_MS, LEASE_LAPSE_MS, SILENCE_MS } from '../protocol/layout/timing.js';
import type { Message, MessageOf } from '../protocol/wire.js';
import { addressesOf, type Context, type Peer } from './context.js';

/** A server with less than this share of its capacity free takes no new copies. */
const ROOM = 0.05;
/** A change of capacity smaller than this share is not worth a record. */
const CAPACITY_CHANGE = 0.1;
/** How long a server that beats but does not answer is kept out. */
const EXPULSION_MS = 5000;

interface Contact {
  link: Peer;
  heardAt: number;
  usedBytes: number;
  freeBytes: number;
}

/** One manager's dealings with the chunk servers: registration, leases and failure detection. */
export class Servers {
  private readonly contacts = new Map<ServerId, Contact>();
  /** On the real clock. A grant from before this process began is no later than `startedAt`. */
  private readonly grantedAt = new Map<ServerId, number>();
  private readonly startedAt: number;
  private readonly firstMissedAt = new Map<ServerId, number>();
  private readonly expelledUntil = new Map<ServerId, number>();
  private readonly downSince = new Map<ServerId, number>();
  /** Down, and another server has come up under the same name. */
  private superseded = new Set<ServerId>();

  constructor(
    private readonly context: Context,
    private readonly rebuildAfterMs: number,
  ) {
    this.startedAt = context.clock.now();
  }

  send(server: ServerId, message: Message): void {
    this.contacts.get(server)?.link.send(message);
  }

  /** Whether it has missed a beat, but is not down yet. */
  isFaltering(server: ServerId): boolean {
    const { state } = this.context;
    const silence = this.context.awake() - (this.contacts.get(server)?.heardAt ?? 0);
    return !state.isDown(server) && (!state.isUp(server) || silence > 2 * BEAT_MS);
  }

  usedBytes(server: ServerId): number {
    return this.contacts.get(server)?.usedBytes ?? 0;
  }

  freeBytes(server: ServerId): number {
    return this.contacts.get(server)?.freeBytes ?? 0;
  }

  hasRoom(id: ServerId): boolean {
    const capacity = this.context.state.servers.get(id)?.capacityBytes ?? 0;
    return (this.contacts.get(id)?.freeBytes ?? capacity) >= ROOM * capacity;
  }

  isGivenUp(server: ServerId): boolean {
    const since = this.downSince.get(server);
    return since !== undefined && (this.superseded.has(server) || this.context.awake() - since >= this.rebuildAfterMs);
  }

  /** Counted from when this manager saw it go. */
  absence(server: ServerId): { downForMs: number; rebuildInMs: number } {
    const now = this.context.awake();
    const downForMs = Math.round(now - (this.downSince.get(server) ?? now));
    return { downForMs, rebuildInMs: this.isGivenUp(server) ? 0 : Math.max(0, this.rebuildAfterMs - downForMs) };
  }

  /** Returns whether the beat came from one of this cluster's servers, and this manager may act on it. */
  beat(beat: MessageOf<'server-beat'>, link: Peer): boolean {
    const { context } = this;
    const { state } = context;
    const { server: id, sentAt, usedBytes, freeBytes } = beat;
    const ours = beat.cluster !== '' && beat.cluster === state.cluster;
    if (ours) this.contacts.set(id, { link, heardAt: context.awake(), usedBytes, freeBytes });
    if (!context.view()) return false;
    const reason = this.objection(beat);
    if (reason) {
      link.send({ type: 'rejected', reason });
      return false;
    }
    const server = ours ? state.servers.get(id) : undefined;
    if (ours && context.directs()) this.register(beat, server);
    const term = server?.state === 'up' ? server.term : 0;
    if (term > 0) this.grantedAt.set(id, context.clock.now());
    const addresses = addressesOf(
      state,
      beat.lookup.filter((other) => state.servers.has(other)),
    );
    link.send({
      type: 'server-news',
      cluster: state.cluster,
      sentAt,
      term,
      revision: server?.revision ?? 0,
      addresses,
    });
    return server !== undefined;
  }

  /** Takes a server out although it beats. */
  expel(id: ServerId): void {
    const server = this.context.state.servers.get(id);
    this.expelledUntil.set(id, this.context.awake() + EXPULSION_MS);
    if (server?.state === 'up') this.suspect(server, 'it does not answer');
  }

  tick(): void {
    const { context } = this;
    const now = context.awake();
    const down: Server[] = [];
    for (const server of context.state.servers.values()) {
      const { id } = server;
      if (server.state === 'down') down.push(server);
      else this.downSince.delete(id);
      if (server.state !== 'up') continue;
      if (!this.contacts.has(id) && !this.firstMissedAt.has(id)) this.firstMissedAt.set(id, now);
      const heardAt = this.contacts.get(id)?.heardAt ?? this.firstMissedAt.get(id)!;
      if (now - heardAt > SILENCE_MS && context.directs()) this.suspect(server, 'it has fallen silent');
    }
    this.lapseAll();
    this.watchDown(down, now);
  }

  lapseAll(): void {
    for (const server of this.context.state.servers.values()) if (server.state === 'suspect') this.lapse(server);
  }

  /** Says that this manager's last grant has run out. Having applied the suspicion, it gives no other in that term. */
  private lapse({ id, term, lapsedAt }: Server): void {
    const { context } = this;
    const { self: manager, managers } = context;
    const waited = context.clock.now() - (this.grantedAt.get(id) ?? this.startedAt);
    if (waited < LEASE_LAPSE_MS || lapsedAt.includes(manager) || !context.view()) return;
    const majority = majorityOf(managers.length);
    context.nudge(`lapsed ${id}`, { type: 'lapsed', server: id, term, manager, majority });
  }

  private objection({ cluster, server, name }: MessageOf<'server-beat'>): string | undefined {
    const { state } = this.context;
    if (cluster && cluster !== state.cluster) {
      return (
        `the data directory of ${name} belongs to the cluster ${cluster}, and these managers run ${state.cluster}; ` +
        "bring back the managers' data, or save the volumes with `ashlar recover export`"
      );
    }
    if (!state.removed.has(server)) return undefined;
    return `${name} was removed from the cluster; empty its data directory to start it as a new server`;
  }

  private register(beat: MessageOf<'server-beat'>, known: Server | undefined): void {
    const { server: id, name, node, address, capacityBytes } = beat;
    if (this.context.awake() < (this.expelledUntil.get(id) ?? 0)) return;
    const same = known?.state === 'up' && known.address === address && known.node === node;
    if (same && Math.abs(capacityBytes - known.capacityBytes) <= CAPACITY_CHANGE * known.capacityBytes) return;
    if (known && known.state !== 'up') mark('manager.server-returned');
    this.context.nudge(`register ${id}`, { type: 'register', server: { id, name, node, address, capacityBytes } });
  }

  private suspect({ id, name, term }: Server, why: string): void {
    this.context.log.warn({ server: name, id }, `suspecting a chunk server: ${why}`);
    this.context.nudge(`suspect ${id}`, { type: 'suspect', server: id, term });
  }

  private watchDown(down: Server[], now: number): void {
    const { context } = this;
    const { state } = context;
    this.superseded = new Set();
    if (down.length === 0) return;
    const running = new Set([...state.servers.values()].filter(({ id }) => state.isUp(id)).map(({ name }) => name));
    for (const { id, name } of down) {
      if (!this.downSince.has(id)) this.downSince.set(id, now);
      if (!running.has(name)) continue;
      this.superseded.add(id);
      if (state.chunksOf(id).size > 0 || !context.directs()) continue;
      mark('manager.superseded-removed');
      context.nudge(`remove ${id}`, { type: 'remove', server: id, forGood: false });
    }
  }
}
