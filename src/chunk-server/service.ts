import { sleep } from '../base/clock.js';
import { AshlarError } from '../base/errors.js';
import { volumeOf, type ChunkId } from '../base/geometry.js';
import type { Surroundings } from '../base/process.js';
import { Directory } from '../net/directory.js';
import type { Network } from '../net/network.js';
import type { Assignment, ServerId } from '../protocol/layout/layout.js';
import { runsRounds } from '../protocol/rounds/members.js';
import { PEER } from '../protocol/rounds/messages.js';
import type { Message, MessageOf } from '../protocol/wire.js';
import type { ChunkStore, Range } from '../store/api.js';
import { Answers } from './answers.js';
import { bytesAhead, positionsOf } from './backlog.js';
import { Contest } from './contest.js';
import { Copier } from './copier.js';
import { Forwarder } from './forwarder.js';
import { permits } from './guard.js';
import { Membership } from './membership.js';
import { Replicas, type StoredReplica } from './replicas.js';
import { RoundsService } from './rounds/service.js';
import { Scrubber } from './scrubber.js';
import type { Peer } from './store-effects.js';

/** How long after a host's last request background work still yields. */
const BUSY_MS = 1000;
/** Asking a replica for a block shows it its own damage, so without a rest those that all lack one keep asking. */
const REST_AFTER_FAILED_REPAIR_MS = 1000;

/** A server loads its first replicas at once, lets the requests that have been waiting pass, and then loads the rest. */
const LOADING = { first: 2048, waitMs: 1000, batch: 128, restMs: 1 };
/** How often a question about all replicas looks whether they are loaded. */
const RECONSIDER_MS = 20;

/** Totals since the process began. */
export interface Counts {
  readBytes: number;
  writtenBytes: number;
  resyncBytes: number;
  scrubbedBytes: number;
  checksumErrors: number;
  repairedBlocks: number;
  unrepairedBlocks: number;
}

export interface ServiceOptions extends Surroundings {
  network: Network<Message>;
  managers: string[];
  name: string;
  node: string;
  /** Where others reach this server. */
  address: string;
  scrubRate: number;
  loading?: typeof LOADING;
}

const hasRounds = ({ note }: StoredReplica): boolean => note !== undefined && runsRounds(note.rules);

/** A chunk server for as long as one opening of its store lasts. */
export class Service {
  readonly replicas: Replicas;
  private readonly membership: Membership;
  private readonly peers: Directory<Message>;
  private readonly contest: Contest;
  private readonly copier: Copier;
  private readonly rounds: RoundsService;
  private readonly scrubber: Scrubber;
  private readonly beyondRepair = new Set<string>();
  private usedAt = -Infinity;
  private stopped = false;

  constructor(
    private readonly options: ServiceOptions,
    readonly store: ChunkStore,
    private readonly counts: Counts,
    private readonly rejected: (error: AshlarError) => void,
  ) {
    const { network, clock, loading = LOADING } = options;
    const busy = (): boolean => clock.now() - this.usedAt < BUSY_MS;
    const damaged = (chunk: ChunkId, range: Range): void => void this.notice(chunk, range);
    const answers = new Answers({ store, busy, leased: () => this.leased, damaged });
    this.peers = new Directory(network, (_, message) => {
      if (message.type === 'pulled' || message.type === 'refused') this.copier.receive(message);
      if (message.type === 'exchanged' || message.type === 'surveyed') this.rounds.peers.receive(message);
    });
    const { marked } = (this.contest = new Contest(store, clock));
    const outlets = { answer: answers.answer, forward: new Forwarder(this.peers, clock).forward, marked };
    this.replicas = new Replicas(store, outlets, (replica) => this.resume(replica));
    this.membership = new Membership({
      ...options,
      store,
      replicas: this.replicas,
      receive: this.receive,
      learn: (addresses) => this.peers.learn(addresses),
      rejected,
    });
    const copying = {
      ...options,
      store,
      busy,
      send: (server: ServerId, message: Message) => this.peers.send(server, message),
      missed: (server: ServerId) => this.membership.lookup.add(server),
      count: (what: keyof Counts, amount: number) => (counts[what] += amount),
      finished: (replica: StoredReplica) => {
        this.replicas.watch(replica);
        this.membership.report([[replica.chunk, replica.epoch, replica.open ? 'joined' : 'sealed']]);
      },
    };
    this.copier = new Copier({ ...copying, replicas: this.replicas });
    this.rounds = new RoundsService({
      ...copying,
      marked,
      endEpoch: ({ chunk, epoch }) => this.membership.report([[chunk, epoch, 'damaged']]),
      damaged: ({ chunk }, range) => damaged(chunk, range),
    });
    this.scrubber = new Scrubber({
      ...options,
      store,
      busy,
      repair: (chunk, range) => this.repair(chunk, range),
      bytesPerSecond: options.scrubRate,
      chunks: () => this.replicas.all().flatMap(({ chunk, note }) => (note?.role === 'member' ? [chunk] : [])),
      count: copying.count,
    });
    this.load(loading.first, loading.waitMs);
    network.serve(store.id, (message, from) => {
      if (!from.peer || permits(from.peer, message, this.replicas)) this.receive(message, from);
    });
  }

  get leased(): boolean {
    return this.membership.lease.holds(this.options.clock.now());
  }

  get unscrubbed(): number {
    return this.scrubber.pendingChunks;
  }

  stop(): void {
    this.stopped = true;
    this.membership.stop();
    this.copier.stop();
    this.rounds.stop();
    this.scrubber.stop();
    this.peers.close();
  }

  private load(count: number, thenMs: number): void {
    const { clock, loading = LOADING } = this.options;
    this.replicas.loadSome(count);
    if (this.replicas.complete) return;
    clock.after(thenMs, () => {
      try {
        if (!this.stopped) this.load(loading.batch, loading.restMs);
      } catch (error) {
        if (!(error instanceof AshlarError)) throw error;
        this.rejected(error);
      }
    });
  }

  private resume(replica: StoredReplica): void {
    for (const member of replica.note?.ring ?? []) if (member !== this.store.id) this.membership.lookup.add(member);
    if (hasRounds(replica)) this.rounds.recover(replica);
    else this.copier.resync(replica);
  }

  private readonly receive = (message: Message, from: Peer): void => {
    if (this.stopped) return;
    if (!this.replicas.complete && (message.type === 'measure' || message.type === 'scrub'))
      return void this.options.clock.after(RECONSIDER_MS, () => this.receive(message, from));
    switch (message.type) {
      case 'prewrite':
      case 'read':
        this.used(message.chunk);
        if (message.type === 'read') this.counts.readBytes += message.length;
        else this.counts.writtenBytes += message.data?.length ?? 0;
        return this.replicas.receive(from, message);
      case 'commit':
      case 'probe':
      case 'intend':
      case 'abort':
      case 'map':
      case 'confirm':
      case 'pull':
        return this.replicas.receive(from, message);
      case 'exchange':
      case 'survey':
        if (message.generation !== PEER) this.used(message.chunk);
        return this.rounds.receive(from, this.replicas.find(message), message);
      case 'seal':
        return this.seal(message, from);
      case 'open':
        return this.open(message);
      case 'measure': {
        const { request, volume, ahead } = message;
        if (!ahead) return from.send({ type: 'measured', request, chunks: this.measure(volume) });
        const positions = positionsOf(this.store, this.copier, this.replicas.all());
        return from.send({
          type: 'measured',
          request,
          chunks: ahead.map((it) => bytesAhead(this.store, it)),
          positions,
        });
      }
      case 'scrub': {
        const pass = this.scrubber.request(message.token, message.volume);
        return from.send({ type: 'scrubbed', request: message.request, ...pass });
      }
      case 'ping':
        return from.send({ type: 'pong' });
      default:
        return;
    }
  };

  private used(chunk: ChunkId): void {
    this.usedAt = this.options.clock.now();
    this.contest.requested(chunk);
  }

  private seal({ assignments, addresses }: MessageOf<'seal'>, from: Peer): void {
    this.peers.learn(addresses);
    const reports = assignments.flatMap((assignment) => this.replicas.seal(assignment) ?? []);
    this.store.whenDurable(() => from.send({ type: 'sealed', server: this.store.id, reports }));
  }

  private open({ assignments, drops, addresses }: MessageOf<'open'>): void {
    this.peers.learn(addresses);
    for (const assignment of assignments) this.adopt(assignment);
    for (const [chunk, epoch] of drops) this.replicas.drop(chunk, epoch);
  }

  private adopt(assignment: Assignment): void {
    this.replicas.adopt(assignment);
    const replica = this.replicas.get(assignment.chunk);
    if (replica) this.menderOf(replica).resync(replica);
  }

  private menderOf(replica: StoredReplica): Copier | RoundsService {
    return hasRounds(replica) ? this.rounds : this.copier;
  }

  private measure(volume: number): [ChunkId, number][] {
    const sizes: [ChunkId, number][] = [];
    for (const { chunk, note } of this.replicas.all()) {
      if (note?.role !== 'member' || (volume !== 0 && volumeOf(chunk) !== volume)) continue;
      const bytes = this.store.chunk(chunk)?.allocatedBytes;
      if (bytes) sizes.push([chunk, bytes]);
    }
    return sizes;
  }

  private async notice(chunk: ChunkId, range: Range): Promise<void> {
    const key = `${chunk} ${range.offset} ${range.length}`;
    if (this.beyondRepair.has(key) || (await this.repair(chunk, range))) return;
    this.beyondRepair.add(key);
    await sleep(this.options.clock, REST_AFTER_FAILED_REPAIR_MS);
    this.beyondRepair.delete(key);
  }

  private async repair(chunk: ChunkId, range: Range): Promise<boolean> {
    const replica = this.replicas.get(chunk);
    if (!replica) return false;
    this.counts.checksumErrors++;
    const where = { volume: replica.note?.volume, chunk, offset: range.offset, length: range.length };
    this.options.log.warn(where, 'found damaged blocks; repairing them from another replica');
    return this.menderOf(replica).repair(replica, range);
  }
}
