import { batches } from '../base/batches.js';
import { giveBack } from '../base/buffers.js';
import { every } from '../base/clock.js';
import { volumeOf, type ChunkId } from '../base/geometry.js';
import { mark } from '../base/marks.js';
import type { Surroundings } from '../base/process.js';
import { randomId } from '../base/random.js';
import type { Network } from '../net/network.js';
import type { ServerId } from '../protocol/layout/layout.js';
import { BATCH, type VolumeFacts } from '../protocol/layout/messages.js';
import { BEAT_MS } from '../protocol/layout/timing.js';
import { Traffic } from '../protocol/traffic.js';
import type { Message, MessageOf } from '../protocol/wire.js';
import { GatewayExports, type Attachments } from './exports.js';
import { ManagerLinks } from './manager-links.js';
import { Meters } from './meter.js';
import { ServerLinks } from './server-links.js';
import { Session, type SessionEffects } from './session.js';

const TICK_MS = 50;
/** In ticks. The managers announce new layouts, so asking is only for when that is lost. */
const FETCH_EVERY = 4;
/** How long a scrape waits for the managers' list of volumes. */
const LIST_MS = 1000;

export interface GatewayOptions extends Surroundings {
  network: Network<Message>;
  managers: string[];
  node: string;
  publishedOnly: boolean;
}

/**
 * Holds this node's attachments and routes their messages. A session outlives its last client, so that the volume
 * can be opened again while the managers are down; it ends when another gateway wants the volume.
 */
export class Gateway implements Attachments {
  readonly exports: GatewayExports;
  /** By volume id. */
  readonly sessions = new Map<number, Session>();
  readonly meters = new Meters();
  readonly claiming = new Set<number>();
  private readonly managers: ManagerLinks;
  private readonly servers: ServerLinks;
  private readonly stopBeats: () => void;
  private readonly awake = new Set<Session>();
  private readonly stale = new Map<ChunkId, number>();
  private cancelTick: (() => void) | undefined;
  /** One set of functions for all sessions stays in the processor's cache, however many are busy. */
  private readonly effects: Omit<SessionEffects, 'aborted' | 'count'>;
  private reported = { text: '', version: '' };
  private ticks = 0;
  private cluster = '';

  constructor(private readonly options: GatewayOptions) {
    const { network, node, clock, random } = options;
    this.effects = {
      send: (server, message) => this.servers.send(server, message),
      refresh: (chunk, epoch) => this.stale.set(chunk, epoch),
      isLocal: (server) => this.servers.nodeOf(server) === node,
      giveBack,
      isSilent: (server) => this.servers.isSilent(server),
      now: () => clock.now(),
      random,
      traffic: new Traffic(),
      wake: (sleeper) => this.wake(sleeper),
    };
    this.servers = new ServerLinks(network, (server, message) => this.fromServer(server, message));
    this.managers = new ManagerLinks(network, options.managers, clock, (message) => this.fromManager(message));
    this.exports = new GatewayExports(options, this.managers, this);
    this.stopBeats = every(clock, BEAT_MS, () => {
      this.servers.beat();
      this.report();
    });
    this.report();
  }

  /** Whether it has ever reached a manager. */
  get ready(): boolean {
    return this.cluster !== '';
  }

  stop(): void {
    this.exports.stop();
    for (const session of [...this.sessions.values()]) this.end(session);
    this.stopBeats();
    this.cancelTick?.();
    this.managers.close();
    this.servers.close();
  }

  report(): void {
    const sessions = [...this.sessions.values()].map(({ facts, handles }) => ({
      volume: facts.id,
      generation: facts.generation,
      busy: handles.size > 0,
    }));
    for (const volume of this.claiming) sessions.push({ volume, generation: 0, busy: true });
    const text = JSON.stringify(sessions);
    if (text !== this.reported.text) this.reported = { text, version: randomId(this.options.random) };
    const { version } = this.reported;
    this.managers.beat({
      type: 'gateway-beat',
      node: this.options.node,
      version,
      sessions,
      unreachable: this.servers.unreachable(),
    });
  }

  begin(facts: VolumeFacts): Session {
    const meter = this.meters.of(facts);
    const session = new Session(facts, meter, this.options.clock, {
      ...this.effects,
      aborted: (cause) => meter.aborts[cause]++,
      count: (what) => meter[what]++,
    });
    this.sessions.set(facts.id, session);
    this.options.log.info({ volume: facts.name, generation: facts.generation }, 'attached a volume');
    return session;
  }

  end(session: Session): void {
    if (session.ended) return;
    const { id, name, generation } = session.facts;
    if (session.handles.size > 0) mark('gateway.fenced');
    this.options.log.info({ volume: name, generation, clients: session.handles.size }, 'an attachment has ended');
    this.sessions.delete(id);
    session.end();
  }

  /** Brings the set of meters up to date. It stays as it is if the managers, who know what was deleted, do not answer. */
  async updateMeters(): Promise<void> {
    const { node, publishedOnly } = this.options;
    const firstPage = () => this.managers.ask({ type: 'describe', node, publishedOnly, after: 0 }, LIST_MS);
    const listed = publishedOnly ? [] : this.managers.reachable && (await firstPage().catch(() => undefined));
    const open = Array.from(this.sessions.values(), ({ meter }) => meter);
    if (listed) this.meters.keep(open, listed);
  }

  private wake(session: Session): void {
    this.awake.add(session);
    this.cancelTick ??= this.options.clock.after(TICK_MS, () => this.tick());
  }

  private tick(): void {
    this.cancelTick = undefined;
    for (const session of [...this.awake]) {
      if (session.tick(TICK_MS)) this.wake(session);
      else this.awake.delete(session);
    }
    if (this.ticks++ % FETCH_EVERY !== 0) return;
    for (const chunks of batches([...this.stale], BATCH)) this.managers.send({ type: 'fetch', chunks });
    this.stale.clear();
  }

  private fromServer(server: ServerId, message: Message): void {
    if ('chunk' in message) this.sessions.get(volumeOf(message.chunk))?.receive(server, message);
  }

  private fromManager(message: Message): void {
    if (message.type === 'gateway-news') this.hear(message);
    else if (message.type === 'layouts') this.adopt(message);
    else if (message.type === 'drain') this.drain(message);
  }

  private adopt({ assignments, addresses, nodes }: MessageOf<'layouts'>): void {
    this.servers.learn(addresses, nodes);
    for (const { chunk, layout } of assignments) {
      const session = this.sessions.get(volumeOf(chunk));
      if (!session || layout.generation < session.facts.generation) continue;
      if (layout.writers.includes(session.facts.generation)) session.adopt(chunk, layout);
      else this.end(session);
    }
  }

  private drain({ chunks }: MessageOf<'drain'>): void {
    let left = chunks.length;
    const done = (): void => (--left === 0 ? this.managers.send({ type: 'drained', chunks }) : undefined);
    for (const [chunk, epoch] of chunks) {
      const session = this.sessions.get(volumeOf(chunk));
      if (session) session.drain(chunk, epoch, done);
      else done();
    }
  }

  private hear({ cluster, revoked, wanted, addresses }: MessageOf<'gateway-news'>): void {
    // Managers that start from nothing reuse volume ids, and know nothing of the open volumes.
    if (this.cluster && cluster !== this.cluster) for (const session of [...this.sessions.values()]) this.end(session);
    this.cluster = cluster;
    this.servers.learn(addresses);
    for (const [volume, generation] of revoked) {
      const session = this.sessions.get(volume);
      if (session?.facts.generation === generation) this.end(session);
    }
    const idle = wanted
      .flatMap((volume) => this.sessions.get(volume) ?? [])
      .filter(({ handles }) => handles.size === 0);
    for (const session of idle) this.end(session);
    if (idle.length > 0) this.report();
  }
}
