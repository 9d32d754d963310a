import { append, batches } from '../base/batches.js';
import { indexOf, volumeOf, type ChunkId } from '../base/geometry.js';
import { mark } from '../base/marks.js';
import { randomId } from '../base/random.js';
import { unbornOf } from '../protocol/layout/decisions.js';
import {
  holders,
  sealsNeeded,
  writeSet,
  type Joiner,
  type Layout,
  type SealReport,
  type ServerId,
} from '../protocol/layout/layout.js';
import { BATCH } from '../protocol/layout/messages.js';
import type { Planner } from '../protocol/layout/planner.js';
import type { Change, Command, Volume } from '../protocol/layout/records.js';
import { chunksIn } from '../protocol/layout/state.js';
import { reconcile } from '../protocol/layout/verdict.js';
import type { MessageOf } from '../protocol/wire.js';
import { addressesOf, type Context } from './context.js';
import type { Gateways } from './gateways.js';
import type { Servers } from './servers.js';
import { layoutsMessage, newerThan, serversOf, updatesFor } from './updates.js';

const RESEND_MS = 250;
/** A server that is up and leaves a seal unanswered for this long is expelled. */
const ANSWER_MS = 10_000;
/** How long a gateway gets to bring a quorum's replicas level before they are sealed. */
const DRAIN_MS = 80;

/** One chunk's change, from the seal to the decision. */
interface Sealing {
  readonly layout: Layout;
  readonly reports: Map<ServerId, SealReport>;
  readonly move: Joiner | undefined;
  beganAt: number;
  /** Undefined until the change is under way. */
  sealAt: number | undefined;
}

export interface EpochsOptions {
  context: Context;
  servers: Servers;
  gateways: Gateways;
  planner: () => Planner;
  /** A joiner has run out of room. */
  full: (server: ServerId) => void;
}

/**
 * Takes chunks from one epoch to the next: seal, wait until the silent servers are down, decide, open. Nothing here
 * is durable. Sealed replicas say so in their beats, and any manager can finish the change from there.
 */
export class Epochs {
  private readonly sealing = new Map<ChunkId, Sealing>();
  /** Those that seemed to have every report they can get. */
  private readonly ready = new Set<ChunkId>();
  private deciding = false;

  constructor(private readonly options: EpochsOptions) {}

  get size(): number {
    return this.sealing.size;
  }

  has(chunk: ChunkId): boolean {
    return this.sealing.has(chunk);
  }

  /** `advance` sends the seals. A chunk with too few members to vouch for it has to wait. */
  begin(chunk: ChunkId, move?: Joiner): void {
    const { state } = this.options.context;
    const layout = state.layout(chunk);
    const volume = state.volumes.get(volumeOf(chunk));
    if (!volume || !layout || this.sealing.get(chunk)?.layout === layout || !this.canEnd(volume, layout)) return;
    this.sealing.set(chunk, {
      layout,
      reports: new Map(),
      move,
      beganAt: this.options.context.awake(),
      sealAt: undefined,
    });
  }

  /** Begins all of a volume's chunks, for a cut. None is begun unless all can end, or the rest would wait sealed. */
  beginAll(volume: Volume): void {
    const prompt = (layout: Layout): boolean => this.canEnd(volume, layout) && !this.mustWait(volume, layout);
    if (volume.layouts.every(prompt)) for (const chunk of chunksIn(volume)) this.begin(chunk);
  }

  abandon(): void {
    this.sealing.clear();
  }

  drained({ chunks }: MessageOf<'drained'>): void {
    for (const [chunk, epoch] of chunks) {
      const sealing = this.sealing.get(chunk);
      if (sealing?.layout.epoch === epoch && sealing.reports.size === 0 && sealing.sealAt) sealing.sealAt = 0;
    }
    this.advance();
  }

  reported({ server, reports }: MessageOf<'sealed'>): void {
    for (const report of reports) {
      const sealing = this.sealing.get(report.chunk);
      if (sealing?.layout.epoch !== report.epoch || !writeSet(sealing.layout).includes(server)) continue;
      sealing.reports.set(server, report);
      if (report.state === 'full') this.options.full(server);
      if (this.owing(sealing).length === 0) this.ready.add(report.chunk);
    }
    this.decide();
  }

  advance(): void {
    const { context, servers } = this.options;
    const { state } = context;
    const now = context.awake();
    const seals = new Map<ServerId, ChunkId[]>();
    const parents = new Set<ChunkId>();
    this.start();
    for (const [chunk, sealing] of this.sealing) {
      if (sealing.sealAt === undefined) continue;
      const owing = this.owing(sealing);
      if (owing.length === 0) this.ready.add(chunk);
      if (owing.length === 0 || now < sealing.sealAt) continue;
      // Waiting longer each time keeps a slow disk from being buried in repeats.
      sealing.sealAt = now + RESEND_MS + (now - sealing.beganAt) / 4;
      for (const server of owing) append(seals, server, chunk);
      if (sealing.layout.parent) parents.add(sealing.layout.parent.chunk);
      if (now - sealing.beganAt > ANSWER_MS) for (const server of owing) servers.expel(server);
    }
    // A server makes a fork when it hears of the parent's new epoch, and cannot report on it before.
    this.announce(parents, writeSet);
    for (const [server, chunks] of seals) {
      for (const batch of batches(chunks, BATCH)) {
        const assignments = batch.map((chunk) => state.assignment(chunk)!);
        servers.send(server, { type: 'seal', assignments, addresses: addressesOf(state, serversOf(assignments)) });
      }
    }
    this.decide();
  }

  /** Tells servers, and the volumes' gateways, of the chunks' current layouts. */
  announce(chunks: Iterable<ChunkId>, audience: (layout: Layout, chunk: ChunkId) => ServerId[]): void {
    const { context, servers, gateways } = this.options;
    const { state } = context;
    const toServers = new Map<ServerId, [ChunkId, number][]>();
    const toGateways = new Map<string, [ChunkId, number][]>();
    for (const chunk of chunks) {
      const layout = state.layout(chunk);
      if (!layout) continue;
      for (const server of audience(layout, chunk)) if (!state.isDown(server)) append(toServers, server, [chunk, 0]);
      for (const { node } of state.volumes.get(volumeOf(chunk))?.attachments ?? [])
        append(toGateways, node, [chunk, 0]);
    }
    for (const [server, all] of toServers) {
      for (const known of batches(all, BATCH))
        servers.send(server, { type: 'open', ...updatesFor(state, server, known) });
    }
    for (const [node, all] of toGateways) {
      for (const known of batches(all, BATCH)) gateways.send(node, layoutsMessage(state, newerThan(state, known)));
    }
  }

  private canEnd(volume: Volume, layout: Layout): boolean {
    const { state } = this.options.context;
    return layout.members.filter((server) => state.isUp(server)).length >= sealsNeeded(volume, layout);
  }

  /**
   * A seal stops a chunk until every replica has answered or is down. `quorum` promises not to pause for one replica,
   * so its changes wait until none is in doubt.
   */
  private mustWait(volume: Volume, layout: Layout): boolean {
    return volume.protocol === 'quorum' && writeSet(layout).some((id) => this.options.servers.isFaltering(id));
  }

  /** A quorum's host first brings the replicas level, so that the verdict leaves none behind. */
  private start(): void {
    const { context, gateways } = this.options;
    const { state } = context;
    const now = context.awake();
    const drains = new Map<string, [ChunkId, number][]>();
    for (const [chunk, sealing] of this.sealing) {
      const { layout } = sealing;
      const volume = state.volumes.get(volumeOf(chunk));
      if (!volume || state.layout(chunk) !== layout || (sealing.sealAt === undefined && !this.canEnd(volume, layout))) {
        this.sealing.delete(chunk);
        continue;
      }
      if (sealing.sealAt !== undefined || this.mustWait(volume, layout)) continue;
      sealing.sealAt = sealing.beganAt = now;
      const host = volume.protocol === 'quorum' && !volume.shared ? volume.attachments[0] : undefined;
      if (host && layout.writers.includes(host.generation)) append(drains, host.node, [chunk, layout.epoch]);
    }
    for (const [node, all] of drains) {
      for (const chunks of batches(all, BATCH)) {
        if (gateways.send(node, { type: 'drain', chunks }))
          for (const [chunk] of chunks) this.sealing.get(chunk)!.sealAt = now + DRAIN_MS;
      }
    }
  }

  private owing({ layout, reports }: Sealing): ServerId[] {
    return writeSet(layout).filter((server) => !reports.has(server) && !this.options.context.state.isDown(server));
  }

  /** The chunk's change, if it is under way. */
  private underWay(chunk: ChunkId): Sealing | undefined {
    const sealing = this.sealing.get(chunk);
    const current = sealing?.sealAt !== undefined && sealing.layout === this.options.context.state.layout(chunk);
    return current ? sealing : undefined;
  }

  private isReady(chunk: ChunkId): boolean {
    const sealing = this.underWay(chunk);
    return sealing !== undefined && this.owing(sealing).length === 0;
  }

  /** The chunks to decide next: all of one volume for a cut, or else any that no cut is waiting for. */
  private takeReady(): { chunks: ChunkId[]; cut?: Volume } {
    const { state } = this.options.context;
    const held = new Set<number>();
    for (const id of state.forming.keys()) {
      const volume = state.volumes.get(id)!;
      const chunks = chunksIn(volume);
      if (unbornOf(state, id).length === 0 || !chunks.every((chunk) => this.underWay(chunk))) continue;
      if (chunks.every((chunk) => this.isReady(chunk))) return { chunks, cut: volume };
      held.add(id);
    }
    const chunks: ChunkId[] = [];
    for (const chunk of this.ready) {
      if (chunks.length === BATCH) break;
      this.ready.delete(chunk);
      if (!held.has(volumeOf(chunk)) && this.isReady(chunk)) chunks.push(chunk);
    }
    return { chunks };
  }

  private changeFor(chunk: ChunkId, planner: Planner): Change | undefined {
    const { state } = this.options.context;
    const { layout, reports, move } = this.sealing.get(chunk)!;
    // One that reported and then went down is left out too, or the new epoch would wait for it at once.
    const living = new Map([...reports].filter(([server]) => !state.isDown(server)));
    const volume = state.volumes.get(volumeOf(chunk))!;
    const outcome = reconcile(volume, layout, living);
    if (!outcome) {
      mark('manager.no-member-vouches');
      this.sealing.delete(chunk);
      return undefined;
    }
    const silent = writeSet(layout).filter((server) => !reports.has(server));
    if (silent.length > 0) mark('manager.evicted');
    return { chunk, silent, layout: planner.next(volume, indexOf(chunk), outcome, move) };
  }

  /** One decision at a time, so that each sees the load that the last one placed, and carries all that waited. */
  private decide(): void {
    if (this.deciding || this.ready.size === 0) return;
    const { chunks, cut } = this.takeReady();
    if (chunks.length === 0) return;
    const { context } = this.options;
    const planner = this.options.planner();
    const changes = chunks.flatMap((chunk) => this.changeFor(chunk, planner) ?? []);
    if (changes.length === 0) return;
    const id = cut && changes.length === chunks.length ? randomId(context.random) : undefined;
    const record = (changes: Change[]): Command =>
      id === undefined ? { type: 'decide', changes } : { type: 'cut', source: cut!.id, id, changes };
    const before = new Map(chunks.map((chunk) => [chunk, context.state.layout(chunk)!]));
    this.deciding = true;
    Promise.all([...batches(changes, BATCH)].map((batch) => context.propose(record(batch)))).then(
      () => {
        this.deciding = false;
        const concerned = (layout: Layout, chunk: ChunkId): ServerId[] => [
          ...new Set([...writeSet(layout), ...holders(before.get(chunk)!)]),
        ];
        this.announce(
          changes.map(({ chunk }) => chunk),
          concerned,
        );
        this.advance();
      },
      () => (this.deciding = false),
    );
  }
}
