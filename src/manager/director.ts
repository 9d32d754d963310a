import { volumeOf, type ChunkId } from '../base/geometry.js';
import { mark } from '../base/marks.js';
import { planMoves } from '../protocol/layout/balance.js';
import { writeSet, type ServerId } from '../protocol/layout/layout.js';
import { Placement } from '../protocol/layout/placement.js';
import { Planner } from '../protocol/layout/planner.js';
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

/** Notices which chunks need a new epoch: for an attachment, a failure, a return, a rebuild, a drain or balance. */
export class Director {
  readonly epochs: Epochs;
  private readonly dirty = new Set<ChunkId>();
  private readonly restingUntil = new Map<ServerId, number>();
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
    for (const chunk of this.dirty) {
      const volume = state.volumes.get(volumeOf(chunk));
      const layout = state.layout(chunk);
      if (volume && layout && planner?.needsChange(volume, layout)) this.epochs.begin(chunk);
    }
    this.dirty.clear();
    this.epochs.advance();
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
      hasJoinSlot: (server) => ((joins ??= this.countJoins()).get(server) ?? 0) + placement.added(server) < JOIN_SLOTS,
    });
  }

  private countJoins(): Map<ServerId, number> {
    const { state } = this.context;
    const joins = new Map<ServerId, number>();
    for (const chunk of state.unsettled) {
      for (const { server } of state.layout(chunk)?.joiners ?? []) joins.set(server, (joins.get(server) ?? 0) + 1);
    }
    return joins;
  }
}
