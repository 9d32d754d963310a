import type { Clock } from '../base/clock.js';
import { chunkId, indexOf, MAX_TRANSFER, type ChunkId } from '../base/geometry.js';
import { IN_USE_MS } from '../base/rivals.js';
import type { Host, HostEffects, HostOptions } from '../protocol/host.js';
import type { Layout, ServerId } from '../protocol/layout/layout.js';
import type { VolumeFacts } from '../protocol/layout/messages.js';
import { MirrorHost } from '../protocol/mirror/host.js';
import { RoundsHost } from '../protocol/rounds/host.js';
import { runsRounds } from '../protocol/rounds/members.js';
import type { Message } from '../protocol/wire.js';
import { Gatherer } from './gatherer.js';
import type { Meter } from './meter.js';

export interface SessionEffects extends HostEffects {
  readonly traffic: HostOptions['traffic'];
  /** The session needs ticks from now on. */
  wake(session: Session): void;
}

/** One attachment generation of one volume, with a protocol core for each chunk that has been used. */
export class Session {
  /** What to call, for each open handle, if the session ends under it. */
  readonly handles = new Set<() => void>();
  ended = false;
  /** The largest size that it has been opened with. Every chunk within it has a layout. */
  openedBytes = 0;
  /** No read, and no write of data, crosses a multiple of this. */
  readonly transferBytes: number;
  readonly writes: Gatherer;
  private readonly layouts: (Layout | undefined)[] = [];
  private readonly hosts: (Host | undefined)[] = [];
  /** Those that need ticks, and the same by index, where a request finds its own more quickly. */
  private readonly active = new Map<number, Host>();
  private readonly activeAt: (Host | undefined)[] = [];
  /** Chunks whose layouts have not reached this generation yet. */
  private readonly missing = new Set<ChunkId>();
  private readonly waiting = new Set<() => void>();
  private contestedAt = -Infinity;

  constructor(
    public facts: VolumeFacts,
    readonly meter: Meter,
    private readonly clock: Clock,
    private readonly effects: SessionEffects,
  ) {
    this.transferBytes = Math.min(MAX_TRANSFER, facts.chunkBytes);
    // A replica passes a write on only once it has all of it, so fewer and larger ones leave a ring's links idle.
    const joins = facts.dissemination !== 'ring';
    this.writes = new Gatherer(this.transferBytes, joins, clock, (index, op) =>
      this.ended ? op.done('fenced') : this.host(index).write(op),
    );
    this.grow(facts.sizeBytes);
  }

  /** Whether a server has lately said that another volume waits for its disk. */
  get contested(): boolean {
    return this.clock.now() - this.contestedAt < IN_USE_MS;
  }

  /** Resolves once every chunk has fenced the previous gateway, the session has ended, or the caller has gone. */
  async ready(signal: AbortSignal): Promise<void> {
    if (this.missing.size === 0 || signal.aborted) return;
    await new Promise<void>((resolve) => {
      const done = (): void => {
        this.waiting.delete(done);
        signal.removeEventListener('abort', done);
        resolve();
      };
      this.waiting.add(done);
      signal.addEventListener('abort', done);
    });
  }

  grow(sizeBytes: number): void {
    this.facts = { ...this.facts, sizeBytes: Math.max(sizeBytes, this.facts.sizeBytes) };
    while (this.layouts.length * this.facts.chunkBytes < sizeBytes) {
      this.missing.add(chunkId(this.facts.id, this.layouts.push(undefined) - 1));
      this.hosts.push(undefined);
      this.activeAt.push(undefined);
    }
    if (this.missing.size > 0) this.effects.wake(this);
  }

  /** Takes a layout that has this session among its writers. */
  adopt(chunk: ChunkId, layout: Layout): void {
    const index = indexOf(chunk);
    if (index >= this.layouts.length || layout.epoch <= (this.layouts[index]?.epoch ?? 0)) return;
    this.layouts[index] = layout;
    this.hosts[index]?.adopt(layout);
    if (this.missing.delete(chunk) && this.missing.size === 0) this.release();
  }

  /** The core to give an operation to. */
  host(index: number): Host {
    return this.activeAt[index] ?? this.activate(index);
  }

  receive(from: ServerId, message: Message & { chunk: ChunkId }): void {
    if ((message.type === 'ack' || message.type === 'exchanged') && message.contested)
      this.contestedAt = this.clock.now();
    const index = indexOf(message.chunk);
    (this.activeAt[index] ?? this.hosts[index])?.receive(from, message);
  }

  /** Calls `done` once the chunk's replicas are level, if it is still in that epoch. */
  drain(chunk: ChunkId, epoch: number, done: () => void): void {
    const index = indexOf(chunk);
    if (this.hosts[index] && this.layouts[index]?.epoch === epoch) this.host(index).drain(done);
    else done();
  }

  /** Returns whether it needs more ticks. */
  tick(elapsedMs: number): boolean {
    for (const chunk of this.missing) this.effects.refresh(chunk, 1);
    for (const [index, host] of this.active) {
      host.tick(elapsedMs);
      if (host.idle) this.rest(index);
    }
    return this.active.size + this.missing.size > 0;
  }

  end(): void {
    this.ended = true;
    this.missing.clear();
    for (const revoke of [...this.handles]) revoke();
    for (const [index, host] of this.active) {
      host.failAll('fenced');
      this.rest(index);
    }
    this.release();
  }

  private activate(index: number): Host {
    const host = (this.activeAt[index] = this.hosts[index] ??= this.createHost(index));
    if (this.active.size === 0) this.effects.wake(this);
    this.active.set(index, host);
    return host;
  }

  private rest(index: number): void {
    this.active.delete(index);
    this.activeAt[index] = undefined;
  }

  private release(): void {
    for (const done of this.waiting) done();
  }

  private createHost(index: number): Host {
    const { effects } = this;
    const { id, rules, generation, dissemination, ioDeadlineMs: deadlineMs } = this.facts;
    const [chunk, layout] = [chunkId(id, index), this.layouts[index]!];
    const Core = runsRounds(rules) ? RoundsHost : MirrorHost;
    return new Core({ chunk, rules, generation, dissemination, deadlineMs, effects, traffic: effects.traffic, layout });
  }
}
