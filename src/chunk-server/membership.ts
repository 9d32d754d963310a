import { batches } from '../base/batches.js';
import { every } from '../base/clock.js';
import { AshlarError } from '../base/errors.js';
import type { Surroundings } from '../base/process.js';
import type { DialedLink, Network } from '../net/network.js';
import { Requests } from '../net/requests.js';
import type { ServerId } from '../protocol/layout/layout.js';
import { Lease } from '../protocol/layout/lease.js';
import { BATCH, managerIdentity } from '../protocol/layout/messages.js';
import { BEAT_MS } from '../protocol/layout/timing.js';
import type { Message, MessageOf } from '../protocol/wire.js';
import type { ChunkStore } from '../store/api.js';
import { ownerOf, setOwner } from './owner.js';
import type { Replicas } from './replicas.js';
import type { Peer } from './store-effects.js';

/** A disk that takes this long over a sync counts as dead: the server falls silent, and the cluster goes on without. */
const HUNG_BEATS = 10_000 / BEAT_MS;
/** How often a server asks whether the old copies that it keeps are still needed. */
const STRAY_BEATS = 10_000 / BEAT_MS;

export interface MembershipOptions extends Surroundings {
  network: Network<Message>;
  store: ChunkStore;
  replicas: Replicas;
  managers: string[];
  name: string;
  node: string;
  address: string;
  /** Takes the managers' other messages. */
  receive(message: Message, from: Peer): void;
  learn(addresses: Record<ServerId, string>): void;
  rejected(error: AshlarError): void;
}

/** A chunk server's standing with the managers: its beats, its lease and its inventory. */
export class Membership {
  readonly lease: Lease;
  /** Servers whose addresses the next beat asks for. */
  readonly lookup = new Set<ServerId>();
  private readonly links: DialedLink<Message>[];
  private readonly audits: Requests<MessageOf<'audited'>>;
  private readonly stopBeats: () => void;
  private cluster: string;
  private binding = false;
  private auditing = false;
  private revision = -1;
  private beats = 0;
  private syncedAtBeat = 0;
  private syncing = false;
  private stopped = false;

  constructor(private readonly options: MembershipOptions) {
    const { network, managers, clock, store } = options;
    this.cluster = ownerOf(store)?.cluster ?? '';
    this.lease = new Lease(managers.length);
    this.audits = new Requests(clock);
    this.links = managers.map((address, id) =>
      network.dial(address, managerIdentity(id), (message, link) => this.receive(id, message, link)),
    );
    this.stopBeats = every(clock, BEAT_MS, () => this.beat());
    this.report([]);
  }

  /** Tells the managers ahead of the next beat. */
  report(wants: MessageOf<'server-beat'>['wants']): void {
    const { store, name, node, address, clock } = this.options;
    const { capacityBytes, usedBytes, freeBytes } = store.usage();
    const beat: Message = {
      type: 'server-beat',
      server: store.id,
      cluster: this.cluster,
      name,
      node,
      address,
      sentAt: clock.now(),
      capacityBytes: whole(capacityBytes),
      usedBytes: whole(usedBytes),
      freeBytes: whole(freeBytes),
      wants,
      lookup: [...this.lookup],
    };
    for (const link of this.links) link.send(beat);
  }

  stop(): void {
    this.stopped = true;
    this.stopBeats();
    for (const link of this.links) link.close();
  }

  private beat(): void {
    const { store, replicas, log } = this.options;
    this.beats++;
    if (!this.syncing) this.syncedAtBeat = this.beats;
    if (!this.syncing && store.backlogBytes > 0) {
      this.syncing = true;
      store.whenDurable(() => (this.syncing = false));
    }
    const waited = this.beats - this.syncedAtBeat;
    if (waited === HUNG_BEATS) log.error({}, 'the disk has not finished a sync; leaving the cluster until it does');
    if (waited >= HUNG_BEATS) return;
    if (this.beats % STRAY_BEATS === 0 && replicas.all().some(({ note }) => note?.role !== 'member'))
      this.revision = -1;
    this.report(replicas.wants());
  }

  private receive(manager: number, message: Message, from: Peer): void {
    if (this.stopped) return;
    switch (message.type) {
      case 'server-news':
        return this.hear(manager, message, from);
      case 'rejected':
        return this.options.rejected(new AshlarError('in-use', message.reason));
      case 'audited':
        return this.audits.answer(message);
      default:
        return this.options.receive(message, from);
    }
  }

  private hear(manager: number, news: MessageOf<'server-news'>, from: Peer): void {
    if (!this.cluster) return void this.bind(news.cluster);
    if (news.cluster !== this.cluster) return;
    this.options.learn(news.addresses);
    for (const server of Object.keys(news.addresses)) this.lookup.delete(server);
    if (news.term === 0) return;
    this.lease.granted(manager, news.term, news.sentAt);
    const outdated = news.term > this.lease.term || news.revision > this.revision;
    if (outdated && !this.auditing && this.options.replicas.complete) void this.audit(news, from);
  }

  private async bind(cluster: string): Promise<void> {
    const { store, name } = this.options;
    if (this.binding) return;
    this.binding = true;
    try {
      await setOwner(store, { name, cluster });
    } catch {
      return; // The store has failed, and has said so itself.
    }
    this.cluster = cluster;
    if (!this.stopped) this.report([]);
  }

  /** Compares every copy with the managers' records. Only then may the server use a lease of the new term. */
  private async audit({ term, revision }: MessageOf<'server-news'>, manager: Peer): Promise<void> {
    const { replicas, store } = this.options;
    this.auditing = true;
    const held = replicas.all().map(({ chunk, epoch }): [number, number] => [chunk, epoch]);
    let complete = true;
    for (const chunks of batches(held, BATCH)) {
      const reply = await this.audits.ask(BEAT_MS, 2, (request) =>
        manager.send({ type: 'inventory', request, server: store.id, chunks }),
      );
      complete = !this.stopped && reply?.term === term;
      if (!reply || !complete) break;
      this.options.receive({ ...reply, type: 'open' }, manager);
    }
    this.auditing = false;
    if (!complete) return;
    this.lease.enter(term);
    this.revision = revision;
  }
}

const whole = (bytes: number): number => Math.max(0, Math.floor(bytes));
