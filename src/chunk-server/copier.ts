import { sleep } from '../base/clock.js';
import { BLOCK, type ChunkId } from '../base/geometry.js';
import { mark } from '../base/marks.js';
import type { Surroundings } from '../base/process.js';
import { Turns } from '../base/turns.js';
import { Requests } from '../net/requests.js';
import type { ServerId } from '../protocol/layout/layout.js';
import type { CopyPosition } from '../protocol/layout/messages.js';
import type { Mirror, Pulled } from '../protocol/mirror/messages.js';
import { wholeBlocks } from '../protocol/mirror/note.js';
import type { ChunkStore, Range, Run } from '../store/api.js';
import type { StoredReplica } from './replicas.js';
import { awaitsVolume, copyingOrder, type Kin, seedFromKin } from './seeding.js';

const PULL_PATIENCE_MS = 500;
const MAX_PULL_PATIENCE_MS = 8000;
const RETRY_MS = 50;
const MAX_REST_MS = 1000;
const MAX_QUEUED_REPAIRS = 1024;

export interface CopierOptions extends Surroundings {
  store: ChunkStore;
  replicas: Kin;
  send(server: ServerId, message: Mirror<'pull'>): void;
  /** The server did not answer; its address may have changed. */
  missed(server: ServerId): void;
  busy(): boolean;
  /** A joiner has finished, or given up. */
  finished(replica: StoredReplica): void;
  count(what: 'resyncBytes' | 'repairedBlocks', amount: number): void;
}

/** While hosts are at work, background work rests for as long as it ran. Much of that was spent queueing behind them. */
export const restAfter = (workMs: number): number => Math.min(workMs, MAX_REST_MS);

/** Copies blocks from other replicas: all that a joiner lacks, and those that fail their checksum. */
export class Copier {
  private readonly requests: Requests<Pulled | Mirror<'refused'>>;
  /** With when each arrived. */
  private readonly joiners = new Map<StoredReplica, number>();
  /** What each joiner has yet to copy. */
  private readonly plans = new WeakMap<StoredReplica, { join: number; steps: { range: Range; since: number }[] }>();
  /** A replica has one pull at a time. */
  private readonly turns = new Turns<ChunkId>();
  private readonly repairs = new Map<string, Promise<boolean>>();
  private readonly patience = new Map<ServerId, number>();
  private resyncing = false;
  private stopped = false;

  constructor(private readonly options: CopierOptions) {
    this.requests = new Requests(options.clock);
  }

  receive(message: Pulled | Mirror<'refused'>): void {
    this.requests.answer(message);
  }

  stop(): void {
    this.stopped = true;
  }

  resync(replica: StoredReplica): void {
    if (!replica.copying) return;
    if (!this.joiners.has(replica)) this.joiners.set(replica, this.options.clock.now());
    if (!this.resyncing) void this.resyncAll();
  }

  positionOf(replica: StoredReplica): CopyPosition {
    const plan = this.plans.get(replica);
    const step = plan?.join === replica.joins ? plan.steps.at(-1) : undefined;
    return [replica.chunk, Math.max(0, step?.since ?? replica.note!.since), step?.range.offset ?? 0];
  }

  /** Replaces the blocks of a range with another member's. Resolves with whether all of them were good there. */
  repair(replica: StoredReplica, damaged: Range): Promise<boolean> {
    const range = wholeBlocks([damaged])[0]!;
    const key = `${replica.chunk} ${range.offset} ${range.length}`;
    let repair = this.repairs.get(key);
    if (repair) return repair;
    if (this.repairs.size >= MAX_QUEUED_REPAIRS) return Promise.resolve(false);
    repair = this.repairFromAny(replica, range).finally(() => this.repairs.delete(key));
    this.repairs.set(key, repair);
    return repair;
  }

  /** One chunk at a time, so that each has its copy back as early as possible. One that is stuck goes to the back. */
  private async resyncAll(): Promise<void> {
    this.resyncing = true;
    const stuck = new Set<StoredReplica>();
    while (this.joiners.size > 0 && !this.stopped) {
      const waiting = [...this.joiners.keys()].filter((it) => !stuck.has(it));
      if (waiting.length === 0) {
        stuck.clear();
        continue;
      }
      const replica = waiting.reduce((first, other) => (copyingOrder(other, first) < 0 ? other : first));
      while (!this.stopped && replica.copying && (await this.resyncStep(replica)));
      if (replica.copying) {
        stuck.add(replica);
        await sleep(this.options.clock, RETRY_MS);
      } else {
        this.joiners.delete(replica);
      }
    }
    this.resyncing = false;
  }

  /** Returns whether it made progress. */
  private async resyncStep(replica: StoredReplica): Promise<boolean> {
    const { clock, store } = this.options;
    const waited = clock.now() - this.joiners.get(replica)!;
    if (!this.plans.has(replica) && awaitsVolume(replica, this.options.replicas, waited)) return false;
    const { steps, join } = this.planFor(replica);
    const step = steps[0];
    if (!step) {
      mark('server.caught-up');
      replica.caughtUp();
      this.options.finished(replica);
      return true;
    }
    const began = clock.now();
    const reply = await this.pull(replica, this.sources(replica)[0], step.range, step.since, (runs) => runs);
    if (!reply || replica.joins !== join) return false;
    const end = step.range.offset + step.range.length;
    if (reply.next < end) step.range = { offset: reply.next, length: end - reply.next };
    else steps.shift();

    this.options.count('resyncBytes', dataBytes(reply.runs));
    for (const run of reply.runs) if (run.kind === 'unknown') await this.repair(replica, run);
    if (reply.runs.length === 0) return true;
    await new Promise<void>((resolve) => store.whenDurable(resolve));
    if (reply.busy || this.options.busy()) await sleep(clock, restAfter(clock.now() - began));
    return true;
  }

  private planFor(replica: StoredReplica): { join: number; steps: { range: Range; since: number }[] } {
    let plan = this.plans.get(replica);
    if (plan?.join !== replica.joins) {
      seedFromKin(this.options.store, replica, this.options.replicas);
      const { redo, since, chunkBytes } = replica.note!;
      const steps = [
        ...redo.map((range) => ({ range, since: -1 })),
        { range: { offset: 0, length: chunkBytes }, since },
      ];
      this.plans.set(replica, (plan = { join: replica.joins, steps }));
    }
    return plan;
  }

  private async repairFromAny(replica: StoredReplica, range: Range): Promise<boolean> {
    const known = (runs: Run[]): Run[] => runs.filter(({ kind }) => kind !== 'unknown');
    let missing = [range];
    for (const source of this.sources(replica)) {
      const still: Range[] = [];
      for (const part of missing) {
        for (let { offset } = part, end = offset + part.length; offset < end;) {
          const rest = { offset, length: end - offset };
          const reply = await this.pull(replica, source, rest, -1, known);
          still.push(...(reply ? reply.runs.filter(({ kind }) => kind === 'unknown') : [rest]));
          offset = reply?.next ?? end;
        }
      }
      missing = still;
    }
    if (missing.length > 0) return false;
    mark('server.repaired');
    this.options.count('repairedBlocks', range.length / BLOCK);
    return true;
  }

  /** Fetches and installs the runs that `select` keeps. Undefined if nothing was installed. */
  private pull(
    replica: StoredReplica,
    source: ServerId | undefined,
    range: Range,
    since: number,
    select: (runs: Run[]) => Run[],
  ): Promise<Pulled | undefined> {
    const { chunk } = replica;
    const { store } = this.options;
    return this.turns.take(chunk, async () => {
      if (this.stopped || !replica.open || source === undefined) return undefined;
      const patience = this.patience.get(source) ?? PULL_PATIENCE_MS;
      const reply = await this.requests.ask(patience, 1, (request) =>
        this.options.send(source, replica.beginPull(request, { offset: range.offset, length: range.length }, since)),
      );
      if (this.stopped) return undefined;
      if (reply) this.patience.delete(source);
      else this.missed(source, patience);
      const pulled = reply?.type === 'pulled' && replica.open ? reply : undefined;
      const runs = select(pulled?.runs ?? []);
      const fits = runs.every(({ kind, offset, length }) => kind !== 'data' || store.hasRoom(chunk, offset, length));
      const installed = replica.endPull(pulled && fits ? { epoch: pulled.epoch, runs } : undefined);
      if (!fits && replica.copying) {
        replica.giveUp();
        this.options.finished(replica);
      }
      return installed ? pulled : undefined;
    });
  }

  private missed(source: ServerId, patience: number): void {
    this.patience.set(source, Math.min(2 * patience, MAX_PULL_PATIENCE_MS));
    this.options.missed(source);
  }

  /** The other members, in random order, with those that lately did not answer last. */
  private sources({ note }: StoredReplica): ServerId[] {
    return (note?.members ?? [])
      .filter((server) => server !== this.options.store.id)
      .map((server) => ({ server, rank: (this.patience.get(server) ?? 0) + this.options.random() }))
      .sort((a, b) => a.rank - b.rank)
      .map(({ server }) => server);
  }
}

const dataBytes = (runs: Run[]): number => runs.reduce((sum, run) => sum + (run.data?.length ?? 0), 0);
