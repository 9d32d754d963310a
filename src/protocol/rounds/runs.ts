import type { Range } from '../../store/api.js';
import type { Failure, HostEffects, HostOptions } from '../host.js';
import type { Layout, ServerId } from '../layout/layout.js';
import { BlockRun, type RunHost, type Task } from './block-run.js';
import { askFor, MAX_ENTRIES, type Answer, type Ask } from './messages.js';
import type { SurveyHost } from './surveys.js';
import { successor, type Value } from './tuple.js';
import { Voters } from './voters.js';

const EAGER_REQUESTS = 2;
/** How long reads avoid a replica that was slow. */
const AWAY_MS = 2000;

/** Tasks that end together. */
export interface Group {
  readonly ended: boolean;
  finished(block: number, failure: Failure | undefined, data: Buffer | undefined): void;
}

export type GroupTask = Task & { readonly group: Group };
type Run = BlockRun<GroupTask>;

/** A host's runs, one at a time for each block. What they have to say in one turn leaves in one message a server. */
export class Runs implements RunHost, SurveyHost {
  readonly effects: HostEffects;
  layout!: Layout;
  voters!: Voters;
  source = 0;
  /** The sum of the ticks so far. */
  time = 0;
  private readonly running = new Map<number, Run>();
  private readonly queued = new Map<number, GroupTask[]>();
  private requests = 0;
  private serials = 0;
  /** For each request number, the asks for each voter. */
  private readonly outbox = new Map<number, Ask[][]>();
  /** The number of the exchanges that begin in this turn; 0 until one does. */
  private turn = 0;
  private burst = 0;
  /** The source to go back to, and when. */
  private home!: ServerId;
  private homeAt = 0;

  constructor(private readonly options: HostOptions) {
    this.effects = options.effects;
    this.adopt(options.layout);
  }

  /** Replies of different epochs never add up to a quorum, so every run asks afresh. */
  adopt(layout: Layout): void {
    this.outbox.clear();
    this.turn = 0;
    this.layout = layout;
    this.voters = new Voters(layout, this.options.rules.replicas);
    const { members } = layout;
    const spread = members[this.options.chunk % members.length]!;
    this.home = members.find((server) => this.effects.isLocal(server)) ?? spread;
    this.source = this.voters.bit(this.home);
    for (const run of this.running.values()) run.begin();
  }

  submit(task: GroupTask): void {
    if (!this.running.has(task.block)) return this.start(task);
    const queue = this.queued.get(task.block);
    if (queue) queue.push(task);
    else this.queued.set(task.block, [task]);
  }

  receive(from: ServerId, request: number, answers: readonly Answer[]): void {
    const voter = this.voters.bit(from);
    if (voter === 0) return;
    for (const answer of answers) {
      const run = this.running.get(answer.block);
      if (run?.request === request) run.receive(voter, answer);
    }
  }

  /** Stops the runs of groups that have ended. Nothing more is sent for them, so a failed write cannot come back. */
  sweep(): void {
    for (const run of [...this.running.values()]) if (run.task.group.ended) this.remove(run);
  }

  /** Returns whether a run is held up. */
  tick(): boolean {
    if (this.time >= this.homeAt && !this.effects.isSilent(this.home)) this.source = this.voters.bit(this.home);
    let stuck = false;
    for (const run of [...this.running.values()])
      if (this.running.get(run.task.block) === run) stuck = run.tick() || stuck;
    return stuck;
  }

  /** For new requests. Those of a burst wait for an answer to its first few, and then share their messages. */
  flushSoon(): void {
    if (this.outbox.size === 0 || this.burst >= EAGER_REQUESTS) return;
    this.burst++;
    this.transmit();
  }

  /** Ends a turn. */
  flush(): void {
    this.burst = 0;
    this.transmit();
  }

  private transmit(): void {
    if (this.outbox.size === 0) return;
    const { chunk, generation } = this.options;
    const { epoch } = this.layout;
    const batches = [...this.outbox];
    this.outbox.clear();
    if (this.turn !== 0) this.effects.count('rounds');
    this.turn = 0;
    for (const [request, lists] of batches) {
      lists.forEach((list, index) => {
        for (let at = 0; at < list.length; at += MAX_ENTRIES) {
          const asks = list.length > MAX_ENTRIES ? list.slice(at, at + MAX_ENTRIES) : list;
          this.effects.send(this.voters.servers[index]!, { type: 'exchange', chunk, epoch, generation, request, asks });
        }
      });
    }
  }

  nextRequest(): number {
    return ++this.requests;
  }

  sendSurvey(voters: number, request: number, { offset, length }: Range): void {
    const { chunk, generation } = this.options;
    const { epoch } = this.layout;
    for (const server of this.voters.servers.filter((_, index) => voters & (1 << index))) {
      this.effects.send(server, { type: 'survey', chunk, epoch, generation, request, offset, length });
    }
  }

  prefer(voters: number): void {
    const members = voters & this.voters.members;
    if (members === 0 || members & this.source) return;
    this.source = members & -members;
    this.homeAt = this.time + AWAY_MS;
  }

  successor(base: Value, zero: boolean): Value {
    return successor(base, { writer: this.options.generation, serial: ++this.serials }, zero, this.layout.writers);
  }

  send(run: BlockRun, voters: number, again: boolean): void {
    if (!again) run.request = this.turn ||= this.nextRequest();
    this.listsFor(run.request).forEach((list, index) => voters & (1 << index) && list.push(run.askOf(1 << index)));
  }

  finished(run: BlockRun, failure: Failure | undefined, data?: Buffer): void {
    const { group, block } = (run as Run).task;
    this.remove(run as Run);
    group.finished(block, failure, data);
  }

  private listsFor(request: number): Ask[][] {
    let lists = this.outbox.get(request);
    if (!lists) this.outbox.set(request, (lists = this.voters.servers.map(() => [])));
    return lists;
  }

  private start(task: GroupTask): void {
    const run = new BlockRun(this, task);
    this.running.set(task.block, run);
    run.begin();
  }

  private remove(run: Run): void {
    const { block } = run.task;
    run.request = 0;
    this.running.delete(block);
    // An ask that has not waited ends its sender's claim. It has a number of its own, so its answer is ignored.
    if (run.hasClaim) for (const list of this.listsFor(this.nextRequest())) list.push(askFor(block));
    const queue = this.queued.get(block);
    if (!queue) return;
    let next = queue.shift();
    while (next?.group.ended) next = queue.shift();
    if (queue.length === 0) this.queued.delete(block);
    if (next) this.start(next);
  }
}
