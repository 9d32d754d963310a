import { every } from '../base/clock.js';
import { AshlarError } from '../base/errors.js';
import { CHUNK_BYTES } from '../base/geometry.js';
import type { Surroundings } from '../base/process.js';
import { randomId } from '../base/random.js';
import type { DialedLink, Network } from '../net/network.js';
import { apply } from '../protocol/layout/apply.js';
import { managerIdentity } from '../protocol/layout/messages.js';
import type { Command, CommandOf } from '../protocol/layout/records.js';
import { chunksIn, ClusterState } from '../protocol/layout/state.js';
import type { Message, MessageOf } from '../protocol/wire.js';
import { openLog, type LogMessage, type ReplicatedLog } from '../replicated-log/log.js';
import type { Disk } from '../store/disk.js';
import { ManagerAdmin } from './admin.js';
import type { Context, Peer } from './context.js';
import { Director } from './director.js';
import { Gateways } from './gateways.js';
import { screen } from './guard.js';
import { Surveys } from './surveys.js';
import { Servers } from './servers.js';
import { layoutsMessage, newerThan, updatesFor } from './updates.js';

const TICK_MS = 100;

export interface ManagerOptions extends Surroundings {
  id: number;
  /** The addresses of all managers, this one included, in order of id. */
  peers: string[];
  disk: Disk;
  network: Network<Message>;
  rebuildAfterMs: number;
  /** Lets a gateway with a certificate open a volume that is published to no node. */
  allowUnpublished?: boolean;
  /** Of the volumes that this manager creates. */
  chunkBytes?: number;
  snapshotAfterBytes?: number;
  /** The log has stopped for good, and the process should exit. */
  onFatal(error: Error): void;
}

/** One manager: the replicated log, the state it drives, and the parts that act on that state. */
export class Manager {
  readonly state = new ClusterState();
  readonly admin: ManagerAdmin;
  /** What this process has seen while in a view. What it replays or fetches to catch up does not count. */
  readonly counts = { views: 0, commands: 0, evictions: 0, epochs: 0 };
  private readonly context: Context;
  private readonly servers: Servers;
  private readonly gateways: Gateways;
  private readonly director: Director;
  private readonly surveys: Surveys;
  private readonly links: (DialedLink<Message> | undefined)[];
  private readonly nudging = new Set<string>();
  private replicated: ReplicatedLog<Command, void> | undefined;
  private stopTicks = (): void => undefined;
  private awakeMs = 0;
  private tickedAt: number;
  private reacting = false;
  private countedView: number | undefined;

  private constructor(private readonly options: ManagerOptions) {
    const { id, peers, network, clock, random, log } = options;
    const view = (): number[] | undefined => (this.state.cluster ? this.view?.members : undefined);
    this.tickedAt = clock.now();
    this.context = {
      clock,
      random,
      log,
      self: id,
      managers: peers,
      state: this.state,
      view,
      directs: () => view()?.every((member) => member >= id) ?? false,
      propose: (command) => this.propose(command),
      nudge: (key, command) => this.nudge(key, command),
      awake: () => this.awakeMs + Math.min(clock.now() - this.tickedAt, 2 * TICK_MS),
    };
    this.servers = new Servers(this.context, options.rebuildAfterMs);
    this.gateways = new Gateways(this.context, (volume) => this.director.consider(chunksIn(volume)));
    this.director = new Director(this.context, this.servers, this.gateways);
    this.surveys = new Surveys(this.context, this.servers);
    this.admin = new ManagerAdmin({
      context: this.context,
      servers: this.servers,
      gateways: this.gateways,
      surveys: this.surveys,
      placement: (chosen) => this.director.placement(chosen),
      chunkBytes: options.chunkBytes ?? CHUNK_BYTES,
    });
    this.links = peers.map((address, peer) =>
      peer === id ? undefined : network.dial(address, managerIdentity(peer), () => undefined),
    );
  }

  static async start(options: ManagerOptions): Promise<Manager> {
    const manager = new Manager(options);
    await manager.open();
    return manager;
  }

  get view(): { id: number; members: number[] } | undefined {
    return this.replicated?.view;
  }

  /** Whether it is part of a majority of a founded cluster. */
  get ready(): boolean {
    return this.context.view() !== undefined;
  }

  stop(): void {
    this.stopTicks();
    this.replicated?.close();
    this.replicated = undefined;
    for (const link of this.links) link?.close();
  }

  private async open(): Promise<void> {
    const { options, state } = this;
    const { id, peers, network, clock } = options;
    this.replicated = await openLog<Command, void>({
      ...options,
      self: id,
      count: peers.length,
      machine: {
        apply: (command) => this.apply(command),
        snapshot: () => state.snapshot(),
        restore: (snapshot) => {
          state.restore(snapshot);
          for (const volume of state.volumes.values()) this.director.consider(chunksIn(volume));
        },
      },
      send: (to, body) => this.links[to]?.send({ type: 'log', from: id, body: { ...body } }),
      onFailure: (error) => {
        this.stop();
        options.onFatal(error);
      },
    });
    this.stopTicks = every(clock, TICK_MS, () => this.tick());
    network.serve(managerIdentity(id), (message, from) => {
      const allowed = from.peer ? screen(message, from.peer, state, options.allowUnpublished ?? false) : message;
      if (allowed) this.receive(allowed, from);
    });
  }

  private apply(command: Command): void {
    const { state, counts } = this;
    const lapsing = command.type === 'lapsed' && !state.isDown(command.server) ? command.server : undefined;
    const chunks = apply(state, command);
    // A new view applies what the last one left over before it is shown, and the director may stay in office meanwhile.
    this.director.consider(chunks);
    if (!this.ready) return;
    counts.commands++;
    if (command.type === 'decide' || command.type === 'cut') counts.epochs += this.epochsOpenedBy(command);
    if (lapsing !== undefined && state.isDown(lapsing)) {
      counts.evictions++;
      this.options.log.warn({ server: state.servers.get(lapsing)?.name, id: lapsing }, 'a chunk server is down');
    }
    if (command.type !== 'barrier') this.react();
  }

  /** Of a command that has just been applied. A cut takes effect for all of a volume's chunks with its last part. */
  private epochsOpenedBy(command: CommandOf<'decide' | 'cut'>): number {
    const { state } = this;
    const enacted = command.changes.filter(({ chunk, layout }) => state.layout(chunk) === layout).length;
    return command.type === 'cut' && enacted > 0 ? state.volumes.get(command.source)!.layouts.length : enacted;
  }

  /** Follows up on new records at once rather than at the next tick, but outside the log's own call. */
  private react(): void {
    if (this.reacting) return;
    this.reacting = true;
    void Promise.resolve().then(() => {
      this.reacting = false;
      if (!this.ready) return;
      this.servers.lapseAll();
      this.director.work();
    });
  }

  private tick(): void {
    const { context, options } = this;
    this.awakeMs = context.awake();
    this.tickedAt = options.clock.now();
    if (this.view && this.view.id !== this.countedView) {
      this.countedView = this.view.id;
      this.counts.views++;
    }
    if (this.view && !this.state.cluster) this.nudge('found', { type: 'found', cluster: randomId(options.random) });
    this.servers.tick();
    this.director.tick();
  }

  private receive(message: Message, from: Peer): void {
    const { state, context } = this;
    switch (message.type) {
      case 'log':
        return this.replicated?.receive(message.from, message.body as unknown as LogMessage);
      case 'server-beat':
        return this.serverBeat(message, from);
      case 'inventory': {
        const server = state.servers.get(message.server);
        if (!this.ready || server?.state !== 'up') return;
        const updates = updatesFor(state, server.id, message.chunks);
        return from.send({ type: 'audited', request: message.request, term: server.term, ...updates });
      }
      case 'sealed':
        return this.director.epochs.reported(message);
      case 'drained':
        return this.director.epochs.drained(message);
      case 'measured':
      case 'scrubbed':
        return this.surveys.receive(message);
      case 'gateway-beat':
        return this.gateways.beat(message, from);
      case 'describe':
      case 'claim':
        return this.gateways.ask(message, from);
      case 'fetch': {
        // A gateway asks for as long as it is held up, so a change that it needs is never overlooked for good.
        this.director.consider(message.chunks.map(([chunk]) => chunk));
        const assignments = context.directs() ? newerThan(state, message.chunks) : [];
        return assignments.length > 0 ? from.send(layoutsMessage(state, assignments)) : undefined;
      }
      default:
        return;
    }
  }

  private serverBeat(beat: MessageOf<'server-beat'>, from: Peer): void {
    if (!this.servers.beat(beat, from) || beat.wants.length === 0 || !this.context.directs()) return;
    const updates = updatesFor(this.state, beat.server, beat.wants);
    if (updates.assignments.length + updates.drops.length > 0) from.send({ type: 'open', ...updates });
    this.director.wanted(beat.wants);
  }

  private propose(command: Command): Promise<void> {
    return (
      this.replicated?.propose(command) ?? Promise.reject(new AshlarError('unavailable', 'the manager has stopped'))
    );
  }

  private nudge(key: string, command: Command): void {
    if (this.nudging.has(key)) return;
    this.nudging.add(key);
    const done = (): void => void this.nudging.delete(key);
    this.propose(command).then(done, done);
  }
}
