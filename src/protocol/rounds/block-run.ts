import { BLOCK } from '../../base/geometry.js';
import { mark } from '../../base/marks.js';
import type { Failure, HostEffects } from '../host.js';
import { Client, type Change } from './client.js';
import type { Answer, Ask } from './messages.js';
import { isSame, LEAD, type Tuple, type Value } from './tuple.js';
import type { Voters } from './voters.js';

/** An operation that has not ended after this many exchanges aborts. Uncontended, a write takes four. */
const ROUND_LIMIT = 8;
/** How often an operation looks again at a block that another is in the middle of, before it joins in. */
const LOOKS = 3;
const MAX_BACKOFF_MS = 100;
/** How long an operation waits for one particular replica, when a majority could do without it. */
const HEDGE_MS = 75;
/** How long before a request is sent again. It doubles up to three times, so that overload is not fed. */
export const PATIENCE_MS = 250;
/** How often damage must rule out a quorum before the operation fails. Meanwhile the replicas repair each other. */
const DAMAGE_REPORTS = 20;

export const ZEROS: Buffer = Buffer.alloc(BLOCK);

/** One block's part of a request. */
export interface Task {
  readonly block: number;
  /** `probe` asks only whether the block is zero. */
  readonly kind: 'read' | 'probe' | 'write';
  /** The bytes of the block that a write covers, and what it puts there: zeros without data. */
  readonly from: number;
  readonly to: number;
  readonly data: Buffer | undefined;
}

/** What a run needs of its host. */
export interface RunHost {
  readonly effects: HostEffects;
  readonly voters: Voters;
  readonly time: number;
  /** The voter that a first request asks for the bytes. */
  readonly source: number;
  /** The source was slow, and these were not. */
  prefer(voters: number): void;
  successor(base: Value, zero: boolean): Value;
  /** Queues a request. `again` repeats the run's last one, and keeps its number. */
  send(run: BlockRun, voters: number, again: boolean): void;
  /** `data` is the block's content, if that is known. */
  finished(run: BlockRun, failure: Failure | undefined, data?: Buffer): void;
}

const precedes = (a: Value, b: Value): boolean => (a.serial - b.serial || a.writer - b.writer) < 0;

/** Takes a `Client` through its exchanges, and sees that a block's bytes are where they are needed. */
export class BlockRun<T extends Task = Task> implements Change {
  /** Of the exchange under way; 0 between exchanges. */
  request = 0;
  private readonly client: Client;
  /** Whether the task needs the bytes that the block has now. */
  private readonly reads: boolean;
  /** The bytes of the value being sent, if they are known. */
  private data: Buffer | undefined;
  private answers: { voter: number; tuple: Tuple; data: Buffer | undefined }[] = [];
  // Sets of voters, for the exchange under way.
  private sources = 0;
  private needy = 0;
  private answered = 0;
  private full = 0;
  private unknown = 0;
  private lacking = 0;
  private mustYield = false;
  private forced = false;
  private exchanges = 0;
  private looks = 0;
  private waits = 0;
  private timeouts = 0;
  private damageReports = 0;
  private sentAt = 0;
  private wakeAt: number | undefined;

  constructor(
    private readonly host: RunHost,
    readonly task: T,
  ) {
    this.client = new Client(task.kind === 'write' ? this : undefined);
    this.reads = task.kind === 'read' || (task.kind === 'write' && task.to - task.from < BLOCK);
  }

  /** Whether replicas may be telling other hosts to wait for it. */
  get hasClaim(): boolean {
    return this.waits > 0;
  }

  /** Starts, or starts again, by asking what the replicas hold. `thorough` asks every one for the bytes. */
  begin(thorough = false): void {
    const { voters, source } = this.host;
    this.client.resume();
    this.data = this.wakeAt = undefined;
    this.exchange(thorough ? voters.all : this.reads ? source : 0, 0);
  }

  askOf(voter: number): Ask {
    const { client, task } = this;
    const grows = client.contesting && task.data !== undefined && !client.first;
    return {
      block: task.block,
      tuple: client.sent,
      data: this.needy & voter && this.data !== ZEROS ? this.data : undefined,
      wantsData: (this.sources & voter) !== 0,
      room: grows ? 'needed' : this.forced ? 'forced' : 'usual',
      waits: this.waits,
    };
  }

  receive(voter: number, { status, tuple, data }: Answer): void {
    if (this.answered & voter) return;
    if (status === 'lacks') return this.supply(voter);
    if (status === 'full') {
      this.full |= voter;
      if (!this.host.voters.isQuorum(~this.full)) this.outOfRoom();
    } else if (status === 'unknown') {
      this.unknown |= voter;
    } else if (tuple) {
      this.answered |= voter;
      this.mustYield ||= status === 'wait';
      this.answers.push({ voter, tuple, data });
    }
    if (this.request !== 0 && this.host.voters.isQuorum(this.answered)) this.conclude();
  }

  /** Returns whether it is held up, so that a newer layout might help. */
  tick(): boolean {
    const { host } = this;
    const { voters } = host;
    if (this.wakeAt !== undefined) {
      if (host.time >= this.wakeAt) this.begin();
      return false;
    }
    const waited = host.time - this.sentAt;
    if (waited >= HEDGE_MS && (this.lacking !== 0 || voters.isQuorum(this.answered))) {
      mark('rounds.hedged');
      host.effects.count('retries');
      host.prefer(this.answered);
      this.begin(true);
      return false;
    }
    if (waited < PATIENCE_MS << Math.min(this.timeouts, 3)) return false;
    host.effects.count('retries');
    // A replica that is silent may still have good bytes, so the operation waits for it.
    const allHeard = (this.answered | this.unknown | this.lacking | this.full) === voters.all;
    if (allHeard && this.unknown !== 0 && !voters.isQuorum(~this.unknown)) this.damaged();
    else if (this.timeouts++ > 1 && this.full !== 0) this.outOfRoom();
    else this.repeat();
    return true;
  }

  /** Sends the request again to those that have not answered it. */
  repeat(): void {
    this.sentAt = this.host.time;
    this.full = this.unknown = 0;
    this.host.send(this, ~this.answered, true);
  }

  isMoot(base: Value): boolean {
    return base.zero && !this.task.data;
  }

  apply(base: Value): Value {
    const { from, to, data } = this.task;
    if (to - from === BLOCK) {
      this.data = data ?? ZEROS;
    } else {
      this.data = Buffer.from(this.data!);
      this.data.set(data ?? ZEROS.subarray(from, to), from);
    }
    if (this.client.first) mark('rounds.proposed-again');
    return this.host.successor(base, this.data === ZEROS);
  }

  private exchange(sources: number, needy: number): void {
    this.sources = sources;
    this.needy = needy;
    this.answers = [];
    this.request = this.answered = this.full = this.unknown = this.lacking = this.timeouts = 0;
    this.mustYield = false;
    this.sentAt = this.host.time;
    this.host.send(this, this.host.voters.all, false);
  }

  private conclude(): void {
    const { client, host, answers } = this;
    const opening = !client.sent;
    const replies = answers.map(({ tuple }) => tuple);
    const { value, round, rival } = client.top(replies);
    // Helping would tie with a write that needs no help. One whose host has died is still there after a few looks.
    if (opening && round < rival + LEAD && !this.mustYield && this.looks++ < LOOKS)
      return this.exchange(this.sources, 0);
    let data = value.zero ? ZEROS : client.sent && isSame(value, client.sent.value) ? this.data : undefined;
    let needy = 0;
    for (const answer of answers) {
      if (isSame(answer.tuple.value, value)) data ??= answer.data;
      else needy |= answer.voter;
    }
    if (!data && (this.reads || needy !== 0)) {
      if (needy === 0 && this.sources & ~(this.answered | this.unknown)) return;
      mark('rounds.bytes-fetched');
      return this.begin(true);
    }
    this.data = data;
    if (client.gather(replies)) return host.finished(this, undefined, data);
    if (opening && this.mustYield) {
      mark('rounds.yielded');
      return this.putOff(0);
    }
    if (++this.exchanges >= ROUND_LIMIT) {
      mark('rounds.aborted');
      host.effects.aborted('conflict');
      return this.putOff(host.effects.random() * MAX_BACKOFF_MS);
    }
    // Two that tie would each keep their value, round after round. The one with the higher id stands back.
    if (!opening && replies.some((reply) => reply.round === round && precedes(reply.value, value))) {
      mark('rounds.stood-back');
      this.looks = 0;
      return this.begin();
    }
    this.exchange(host.voters.all, isSame(client.sent!.value, value) ? needy : host.voters.all);
  }

  private supply(voter: number): void {
    if (!this.data) {
      this.lacking |= voter;
    } else if (!(this.needy & voter)) {
      mark('rounds.bytes-supplied');
      this.needy |= voter;
      this.host.send(this, voter, true);
    }
  }

  private putOff(delayMs: number): void {
    this.request = this.exchanges = this.looks = 0;
    this.waits++;
    this.wakeAt = this.host.time + delayMs;
  }

  /** A write is refused before it proposes. After that, and for a read, a block that is under way has to be settled. */
  private outOfRoom(): void {
    if (this.askOf(0).room === 'needed') {
      mark('rounds.no-space');
      this.host.effects.aborted('no-space');
      return this.host.finished(this, 'no-space');
    }
    mark('rounds.room-forced');
    this.forced = true;
    this.repeat();
  }

  private damaged(): void {
    if (++this.damageReports >= DAMAGE_REPORTS) return this.host.finished(this, 'damaged');
    // A write of the whole block can do without the old bytes, if a majority agrees on whose they were.
    this.begin(this.reads);
  }
}
