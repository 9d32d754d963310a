import { chunkId, indexOf, volumeOf, type ChunkId } from '../base/geometry.js';
import { mark } from '../base/marks.js';
import { planMoves } from '../protocol/layout/balance.js';
import { unbornOf } from '../protocol/layout/decisions.js';
import { writeSet, type ServerId } from '../protocol/layout/layout.js';
import { Placement } from '../protocol/layout/placement.js';
import { Planner } from '../protocol/layout/planner.js';
import { isSnapshot, type Volume } from '../protocol/layout/records.js';
import { chunksIn } from '../protocol/layout/state.js';
import type { MessageOf } from '../protocol/wire.js';
import type { Context } from './context.js';
import { Epochs } from './epochs.js';
import type { Gateways } from './gateways.js';
import type { Servers } from './servers.js';

const SWEEP_MS = 1000;
/** New copies that one server makes at a time. Each takes its chunk's writes while it waits for its turn. */
const JOIN_SLOTS = 64;
/** How long a server that ran out of room as a joiner is left alone. */
const REST_MS = 10_000;
/** How long a volume is published to a node before its data follows. */
const SETTLE_MS = 600_000;

/** Notices which chunks need a new epoch: for an attachment, a snapshot, a failure, a return, a rebuild or a move. */
export class Director {
  readonly epochs: Epochs;
  private readonly dirty = new Set<ChunkId>();
  private readonly restingUntil = new Map<ServerId, number>();
  /** By volume id: when each that lacks a replica on its home node was first seen there. */
  private readonly arrivals = new Map<number, { home: string; at: number; settled: boolean }>();
  /** The snapshots and clones whose cuts have been tried since the last sweep. */
  private readonly tried = new Set<number>();
  private active = false;
  private sweepAt = 0;
  private remindAt = 0;

  constructor(
    private readonly context: Context,
    private readonly servers: Servers,
    private readonly gateways: Gateways,
  ) {
    this.epochs = new Epochs({
      context,
      servers,
      gateways,
      planner: () => this.planner(),
      full: (server) => this.restingUntil.set(server, context.awake() + REST_MS),
    });
  }

  placement(chosen?: Map<ServerId, number>): Placement {
    return new Placement(this.context.state, this.context.random, (server) => this.servers.hasRoom(server), chosen);
  }

  /** The chunks may need a change. */
  consider(chunks: Iterable<ChunkId>): void {
    if (this.active) for (const chunk of chunks) this.dirty.add(chunk);
  }

  /** Acts on what replicas ask for in a beat. */
  wanted(wants: MessageOf<'server-beat'>['wants']): void {
    const { state } = this.context;
    if (!this.active || wants.length === 0) return;
    for (const [chunk, epoch, want] of wants) {
      const layout = state.layout(chunk);
      if (want === 'behind' || layout?.epoch !== epoch || this.epochs.has(chunk)) continue;
      // Unsettled writes can wait; settling them now would evict whoever is down, whatever minReplicas says.
      if (want === 'unsettled' && !writeSet(layout).every((server) => state.isUp(server))) continue;
      if (want === 'unsettled') mark('manager.reconciled-idle');
      if (want === 'sealed') mark('manager.change-taken-over');
      if (want === 'joined') this.sweepAt = 0;
      this.epochs.begin(chunk);
    }
    this.epochs.advance();
  }

  tick(): void {
    const { context } = this;
    if (context.directs() !== this.active) this.takeOrLeaveOffice();
    if (!this.active) return;
    if (context.awake() >= this.sweepAt) this.sweep();
    this.work();
  }

  /** Starts the changes that the chunks under consideration need. */
  work(): void {
    const { state } = this.context;
    if (!this.active) return;
    const planner = this.dirty.size > 0 ? this.planner() : undefined;
    const sources = new Set<Volume>();
    for (const chunk of this.dirty) {
      const volume = state.volumes.get(volumeOf(chunk));
      if (!volume || !state.layout(chunk)) continue;
      if (state.forming.has(volume.id)) sources.add(volume);
      if (planner?.needsChange(volume, indexOf(chunk))) this.epochs.begin(chunk);
    }
    for (const volume of sources) if (this.mayCut(volume)) this.epochs.beginAll(volume);
    this.dirty.clear();
    this.epochs.advance();
  }

  /** A cut that is not made still stops the volume for a moment, so it is tried again only after the next sweep. */
  private mayCut({ id }: Volume): boolean {
    const [next] = unbornOf(this.context.state, id);
    if (!next || this.tried.has(next.id)) return false;
    this.tried.add(next.id);
    return true;
  }

  private isSettled({ id, home }: Volume): boolean {
    if (this.arrivals.get(id)?.home !== home) this.arrivals.set(id, { home, at: this.context.awake(), settled: false });
    return this.arrivals.get(id)!.settled;
  }

  private settleArrivals(now: number): void {
    for (const [id, arrival] of this.arrivals) {
      const volume = this.context.state.volumes.get(id);
      if (volume?.home !== arrival.home || volume.publications.length === 0) this.arrivals.delete(id);
      else if (now - arrival.at >= SETTLE_MS) {
        Object.assign(arrival, { at: now, settled: true });
        this.consider(chunksIn(volume));
      }
    }
  }

  private takeOrLeaveOffice(): void {
    this.active = !this.active;
    this.epochs.abandon();
    this.dirty.clear();
    for (const volume of this.active ? this.context.state.volumes.values() : []) this.consider(chunksIn(volume));
  }

  /** For what only time or a lost message brings about. Its cost follows the work left, not the cluster's size. */
  private sweep(): void {
    const { state } = this.context;
    const now = this.context.awake();
    this.sweepAt = now + SWEEP_MS;
    this.consider(state.unsettled);
    this.tried.clear();
    for (const source of state.forming.keys()) this.consider([chunkId(source, 0)]);
    this.settleArrivals(now);
    for (const { id, draining, state: condition } of state.servers.values()) {
      if (draining || condition === 'down') this.consider(state.chunksOf(id));
    }
    const joining = state.joining();
    if (now >= this.remindAt) {
      this.remindAt = now + SWEEP_MS;
      this.epochs.announce(joining, writeSet);
    }
    if (joining.length > 0 || this.epochs.size > 0) return;
    const resting = (server: ServerId): boolean => this.isResting(server);
    const placement = new Placement(state, this.context.random, (id) => this.servers.hasRoom(id) && !resting(id));
    for (const [chunk, move] of planMoves(state, placement, JOIN_SLOTS)) {
      if (!this.gateways.isShunned(state.volumes.get(volumeOf(chunk))!, move.server)) this.epochs.begin(chunk, move);
    }
  }

  private isResting(server: ServerId): boolean {
    return this.context.awake() < (this.restingUntil.get(server) ?? 0);
  }

  private planner(): Planner {
    const { state } = this.context;
    const placement = this.placement();
    let joins: Map<ServerId, number> | undefined;
    return new Planner(state, placement, {
      isShunned: (volume, server) => this.gateways.isShunned(volume, server),
      isGivenUp: (server) => this.servers.isGivenUp(server),
      isResting: (server) => this.isResting(server),
      isSettled: (volume) => this.isSettled(volume),
      hasJoinSlot: (server) => ((joins ??= this.countJoins()).get(server) ?? 0) + placement.added(server) < JOIN_SLOTS,
    });
  }

  private countJoins(): Map<ServerId, number> {
    const { state } = this.context;
    const joins = new Map<ServerId, number>();
    for (const chunk of state.unsettled) {
      if (isSnapshot(state.volumes.get(volumeOf(chunk))!)) continue;
      for (const { server } of state.layout(chunk)?.joiners ?? []) joins.set(server, (joins.get(server) ?? 0) + 1);
    }
    return joins;
  }
}
