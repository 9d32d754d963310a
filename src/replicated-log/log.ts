import { type Clock, every } from '../base/clock.js';
import { AshlarError, errnoOf, messageOf } from '../base/errors.js';
import { KiB, MiB } from '../base/geometry.js';
import type { Log } from '../base/log.js';
import { mark } from '../base/marks.js';
import { type Random, randomId } from '../base/random.js';
import { blankHistory, type History, type LogRecord, update } from '../protocol/lcr/history.js';
import { Member } from '../protocol/lcr/member.js';
import type { LogMessage } from '../protocol/lcr/messages.js';
import type { Disk } from '../store/disk.js';
import { LogFile } from './log-file.js';

export type { LogMessage };

const TICK_MS = 240;
/** A view is shown only while every member was heard this recently, which covers this manager's own stalls. */
const FRESH_MS = 1500;
/** A manager whose disk has not answered for this long falls silent, so that the others go on without it. */
const DISK_STALL_TICKS = 20;
const WAITING_NOTICE_TICKS = 125;
const SNAPSHOT_AFTER_BYTES = 4 * MiB;
/** As it travels, escaped inside a message. Any command of 2 MiB with ordinary text fits. */
const MAX_COMMAND_BYTES = 4 * MiB - 64 * KiB;
const MAX_PROPOSALS = 65_536;

/** Deterministic: the same commands in the same order give the same state. Commands are JSON values. */
export interface StateMachine<C, R> {
  apply(command: C): R;
  snapshot(): string;
  restore(snapshot: string): void;
}

export interface LogOptions<C, R> {
  self: number;
  count: number;
  disk: Disk;
  clock: Clock;
  random: Random;
  log: Log;
  machine: StateMachine<C, R>;
  /** May lose, repeat, delay and reorder. */
  send(to: number, message: LogMessage): void;
  /** The log has stopped for good, because its disk or the state machine failed. */
  onFailure(error: Error): void;
  /** A snapshot is taken when the log has outgrown both this and the last snapshot. */
  snapshotAfterBytes?: number;
}

export interface ReplicatedLog<C, R> {
  receive(from: number, message: LogMessage): void;
  /** Gives the result of applying the command here. After 'unavailable' it may or may not take effect. */
  propose(command: C): Promise<R>;
  /** While defined, the state machine holds everything decided before this view, and all it has ever applied. */
  readonly view: { id: number; members: number[] } | undefined;
  close(): void;
}

export async function openLog<C, R>(options: LogOptions<C, R>): Promise<ReplicatedLog<C, R>> {
  const { self, count, disk, random } = options;
  const file = new LogFile(disk, { self, count }, random);
  try {
    return new Driver(options, file, await recover(file, options));
  } catch (error) {
    await file.close();
    throw error instanceof AshlarError || !errnoOf(error) ? error : diskFailure(disk, error);
  }
}

function diskFailure(disk: Disk, cause: unknown): AshlarError {
  const problem = `cannot use the managers' log in ${disk.path}: ${messageOf(cause)}`;
  return new AshlarError('unavailable', `${problem}; check the disk and restart`, { cause });
}

async function recover<C, R>(file: LogFile, { log, machine }: LogOptions<C, R>): Promise<History> {
  const stored = await file.load(log);
  const history = stored?.history ?? blankHistory();
  if (stored) {
    machine.restore(stored.snapshot);
    for (const record of stored.records) {
      update(history, record, (command) => command !== null && machine.apply(JSON.parse(command) as C));
    }
  }
  // What was just read may never have been synced, or its sync may have failed. Only a fresh copy is known to last.
  await file.checkpoint(history, machine.snapshot());
  return history;
}

/** Connects the protocol core to a disk, a clock and a state machine. */
class Driver<C, R> implements ReplicatedLog<C, R> {
  private readonly member: Member;
  private readonly snapshotAfterBytes: number;
  private readonly stopTicking: () => void;
  private readonly heardAt: number[] = [];
  private current: ReplicatedLog<C, R>['view'];
  private proposals: { resolve(result: R): void; reject(error: Error): void }[] = [];
  private unwritten: LogRecord[] = [];
  private writes = 0;
  private mustCheckpoint = false;
  private flushing = false;
  private diskTicks = 0;
  private waitingTicks = 0;
  private stepping = false;
  private closed = false;

  constructor(
    private readonly options: LogOptions<C, R>,
    private readonly file: LogFile,
    private readonly history: History,
  ) {
    const { self, count, clock, random, log, machine } = options;
    this.snapshotAfterBytes = options.snapshotAfterBytes ?? SNAPSHOT_AFTER_BYTES;
    this.member = new Member(
      { self, count, boot: randomId(random), history, keepBytes: this.snapshotAfterBytes },
      {
        send: (to, message) => options.send(to, message),
        write: (record) => {
          this.unwritten.push(record);
          this.wrote();
        },
        rewrite: () => {
          this.mustCheckpoint = true;
          this.wrote();
        },
        apply: (command, own) => {
          const result = machine.apply(JSON.parse(command) as C);
          if (own) this.proposals.shift()?.resolve(result);
        },
        snapshot: () => machine.snapshot(),
        restore: (snapshot) => machine.restore(snapshot),
        entered: (view) => {
          this.current = view;
          log.info({ view: view.id, members: view.members }, 'entered a view of the managers');
        },
        left: (reason) => {
          log.info({ view: this.current?.id, reason }, 'left a view of the managers');
          this.endView(reason);
        },
      },
    );
    this.stopTicking = every(clock, TICK_MS, () => this.tick());
    clock.after(0, () => this.tick());
  }

  get view(): ReplicatedLog<C, R>['view'] {
    const { self, clock } = this.options;
    const since = clock.now() - FRESH_MS;
    return this.current?.members.every((id) => id === self || this.heardAt[id]! >= since) ? this.current : undefined;
  }

  receive(from: number, message: LogMessage): void {
    const { self, count, clock } = this.options;
    if (from === self || !(from >= 0 && from < count) || this.diskTicks >= DISK_STALL_TICKS) return;
    this.heardAt[from] = clock.now();
    this.step(() => this.member.receive(from, message));
  }

  propose(command: C): Promise<R> {
    // A proposal made from inside `apply` waits until the core has finished its step.
    if (this.stepping) return Promise.resolve().then(() => this.propose(command));
    return new Promise((resolve, reject) => {
      if (!this.view) {
        const problem = `manager ${this.options.self} is not in touch with a majority of the managers`;
        throw new AshlarError('unavailable', `${problem}: check that they run and reach each other`);
      }
      if (this.proposals.length >= MAX_PROPOSALS) {
        throw new AshlarError('unavailable', `${MAX_PROPOSALS} changes are waiting for the managers: try again later`);
      }
      const text = JSON.stringify(command);
      if (text.length * 6 > MAX_COMMAND_BYTES && Buffer.byteLength(JSON.stringify(text)) > MAX_COMMAND_BYTES) {
        throw new AshlarError('invalid', `a command of ${text.length} characters is too large for the managers' log`);
      }
      this.proposals.push({ resolve, reject });
      this.step(() => this.member.propose(text));
    });
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.stopTicking();
    this.endView('the manager is stopping');
    if (!this.flushing) this.closeFile();
  }

  private tick(): void {
    const { self, random, log } = this.options;
    this.waitingTicks = this.current ? 0 : this.waitingTicks + 1;
    if (this.waitingTicks % WAITING_NOTICE_TICKS === WAITING_NOTICE_TICKS - 1) {
      const need = 'a view needs a majority that hold the state of one cluster, or all managers blank';
      log.warn({ self, blank: this.history.cluster === null }, `waiting for other managers: ${need}`);
    }
    if (this.flushing && ++this.diskTicks >= DISK_STALL_TICKS) {
      if (this.diskTicks === DISK_STALL_TICKS) mark('lcr.disk-stall');
      this.step(() => this.member.leave('its disk does not answer'));
    } else {
      this.step(() => this.member.tick(random()));
    }
  }

  private wrote(): void {
    this.writes++;
    if (this.flushing) return;
    this.flushing = true;
    // The core finishes its step first: a checkpoint must not see half of one, and its records share a sync.
    queueMicrotask(() => void this.flush());
  }

  private async flush(): Promise<void> {
    const { file } = this;
    try {
      while (!this.closed && (this.unwritten.length > 0 || this.mustCheckpoint)) {
        const { writes, unwritten } = this;
        this.unwritten = [];
        if (this.mustCheckpoint || file.appendedBytes > Math.max(this.snapshotAfterBytes, file.checkpointBytes)) {
          this.mustCheckpoint = false;
          await file.checkpoint(this.history, this.options.machine.snapshot());
        } else {
          await file.append(unwritten);
        }
        this.diskTicks = 0;
        this.step(() => this.member.synced(writes));
        if (this.unwritten.length === 0) await file.vouch();
      }
    } catch (error) {
      mark('lcr.disk-failed');
      this.fail(diskFailure(this.options.disk, error));
    }
    this.flushing = false;
    this.diskTicks = 0;
    if (this.closed) this.closeFile();
  }

  /** A step that throws leaves the core or the state machine half changed, so nothing may follow it. */
  private step(action: () => void): void {
    if (this.closed) return;
    this.stepping = true;
    try {
      action();
    } catch (error) {
      this.fail(error as Error);
    } finally {
      this.stepping = false;
    }
  }

  private fail(error: Error): void {
    if (this.closed) return;
    this.close();
    this.options.onFailure(error);
  }

  private endView(reason: string): void {
    this.current = undefined;
    for (const proposal of this.proposals.splice(0)) {
      const problem = `the managers' view ended (${reason}), so the change may or may not have been made`;
      proposal.reject(new AshlarError('unavailable', `${problem}: try again`));
    }
  }

  private closeFile(): void {
    this.file.close().catch((error) => this.options.log.warn({ error: messageOf(error) }, 'cannot close the log'));
  }
}
