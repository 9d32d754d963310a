import { assert } from '../../base/errors.js';
import { BLOCK } from '../../base/geometry.js';
import type { Range } from '../../store/api.js';
import type { Failure, Host, HostOptions, ReadOp, WriteOp } from '../host.js';
import type { Layout, ServerId } from '../layout/layout.js';
import { wholeBlocks } from '../mirror/note.js';
import type { Message } from '../wire.js';
import { ZEROS, type Task } from './block-run.js';
import { blocksOf, takeBlocks } from './blocks.js';
import { join } from './encoding.js';
import { MAX_ENTRIES } from './messages.js';
import { Runs, type Group } from './runs.js';
import { Surveys } from './surveys.js';

/** Block status looks at this many written blocks, and reports those after them as allocated. */
const MAX_PROBES = 4 * MAX_ENTRIES;

/** A client's request. */
interface Job {
  readonly op: ReadOp | WriteOp;
  /** When it began, or last finished a part of a large range. */
  since: number;
  ended: boolean;
}

/** The host's side of a shared `quorum` volume, for one chunk. It cuts requests into tasks for single blocks. */
export class RoundsHost implements Host {
  private readonly runs: Runs;
  private readonly surveys: Surveys;
  private readonly jobs = new Set<Job>();

  constructor(private readonly options: HostOptions) {
    this.runs = new Runs(options);
    this.surveys = new Surveys(this.runs);
  }

  get idle(): boolean {
    return this.jobs.size === 0;
  }

  write(op: WriteOp): void {
    const job = this.open(op);
    if (op.data || op.length <= 4 * BLOCK) this.run(job, 'write', blocksOf(op), () => this.end(job));
    else this.survey(job, (touched) => this.walk(job, 'write', touched, Infinity, () => this.end(job)));
    this.runs.flushSoon();
  }

  read(op: ReadOp): void {
    const job = this.open(op);
    if (op.kind === 'map') return this.map(job);
    const blocks = blocksOf(op);
    const parts = new Array<Buffer>(blocks.length);
    const skip = op.offset % BLOCK;
    const done = (): void => this.end(job, undefined, join(parts).subarray(skip, skip + op.length));
    this.run(job, 'read', blocks, done, (block, data) => (parts[block - blocks[0]!] = data!));
    this.runs.flushSoon();
  }

  receive(from: ServerId, message: Message): void {
    const { runs } = this;
    if (!('epoch' in message) || message.epoch !== runs.layout.epoch) return;
    if (message.type === 'exchanged') runs.receive(from, message.request, message.answers);
    else if (message.type === 'surveyed') this.surveys.receive(runs.voters.bit(from), message.request, message.ranges);
    else if (message.type === 'refused') this.refresh();
    runs.flush();
  }

  adopt(layout: Layout): void {
    assert(layout.epoch > this.runs.layout.epoch, 'a host moves forward');
    this.runs.adopt(layout);
    this.surveys.changeEpoch();
    this.runs.flush();
  }

  /** Replicas need not hold the same writes when they are sealed. */
  drain(done: () => void): void {
    done();
  }

  tick(elapsedMs: number): void {
    const { runs } = this;
    const { deadlineMs, effects } = this.options;
    runs.flush();
    runs.time += elapsedMs;
    const overdue = deadlineMs > 0 ? [...this.jobs].filter(({ since }) => runs.time - since > deadlineMs) : [];
    overdue.forEach(() => effects.aborted('deadline'));
    this.fail(overdue, 'deadline');
    const surveysStuck = this.surveys.tick();
    if (runs.tick() || surveysStuck) this.refresh();
    runs.flush();
  }

  failAll(failure: Failure): void {
    this.fail([...this.jobs], failure);
  }

  private open(op: Job['op']): Job {
    const job = { op, since: this.runs.time, ended: false };
    this.jobs.add(job);
    return job;
  }

  private end(job: Job, failure?: Failure, result?: Buffer | Range[]): void {
    job.ended = true;
    if (this.jobs.delete(job)) job.op.done(failure, result);
  }

  private fail(jobs: Job[], failure: Failure): void {
    if (jobs.length === 0) return;
    for (const job of jobs) job.ended = true;
    this.runs.sweep();
    for (const job of jobs) this.end(job, failure);
  }

  private run(job: Job, kind: Task['kind'], blocks: number[], done: () => void, each?: Each): void {
    const { op } = job;
    const bytes = 'data' in op ? op.data : undefined;
    let left = blocks.length;
    const group: Group = {
      get ended() {
        return job.ended;
      },
      finished: (block, failure, data) => {
        if (failure) return this.fail([job], failure);
        each?.(block, data);
        if (--left === 0) done();
      },
    };
    for (const block of blocks) {
      const shift = block * BLOCK - op.offset;
      const from = Math.max(0, -shift);
      const to = Math.min(BLOCK, op.length - shift);
      this.runs.submit({ block, kind, from, to, data: bytes?.subarray(shift + from, shift + to), group });
    }
  }

  private survey(job: Job, done: (touched: Range[]) => void): void {
    this.surveys.begin(wholeBlocks([job.op])[0]!, () => job.ended, done);
  }

  /** Runs the blocks of `ranges`, a message's worth at a time and up to about `limit`. It leaves the rest in `ranges`. */
  private walk(job: Job, kind: Task['kind'], ranges: Range[], limit: number, done: () => void, each?: Each): void {
    const blocks = limit > 0 ? takeBlocks(ranges, MAX_ENTRIES) : [];
    if (blocks.length === 0) return done();
    job.since = this.runs.time;
    this.run(job, kind, blocks, () => this.walk(job, kind, ranges, limit - blocks.length, done, each), each);
  }

  private map(job: Job): void {
    const allocated: Range[] = [];
    const each: Each = (block, data) => data === ZEROS || allocated.push({ offset: block * BLOCK, length: BLOCK });
    this.survey(job, (touched) => {
      const done = (): void => this.end(job, undefined, wholeBlocks([...allocated, ...touched]));
      this.walk(job, 'probe', touched, MAX_PROBES, done, each);
    });
  }

  private refresh(): void {
    this.options.effects.refresh(this.options.chunk, this.runs.layout.epoch);
  }
}

type Each = (block: number, data: Buffer | undefined) => unknown;
