import { KiB, MiB, SECTOR } from '../base/geometry.js';
import type { Io } from './io.js';
import { writeSectors, writeSectorsAtOnce } from './journal-file.js';
import { GroupWriter, MAX_GROUP_SECTORS, sectorsFor } from './journal-format.js';
import { type Change, encode, recordBytes } from './records.js';
import type { Copies } from './stable-file.js';

/** A group takes no further record beyond this size, to bound the wait of those behind it. */
const GROUP_BYTES = 960 * KiB;
/** A backlog of this size is written even if nobody waits for it. */
const EAGER_BYTES = MiB / 4;

interface Entry {
  change: Change;
  /** What it adds to the backlog. */
  bytes: number;
  /** The write of data that the record points to. Until that is durable, the record may not be. */
  landing: Promise<unknown> | undefined;
}

/** The place in the journal where a checkpoint's changes end. */
export interface Cut {
  position: number;
  /** The changes before the cut that found no room. The journal waits until `overflowSaved` and `release`. */
  overflow: Buffer[];
}

export interface JournalOptions {
  io: Io;
  files: Copies;
  salt: number;
  sectors: number;
  /** The positions of the first sector that is needed, and of the next to be written. */
  start: number;
  head: number;
  /** Whether to act as if full, because checkpoints have fallen behind. */
  shouldWait(): boolean;
  /** A group became durable, or the journal became `blocked`. */
  onProgress(): void;
  onSync?: (ms: number) => void;
}

/** Makes records durable in order, one group at a time. */
export class Journal {
  backlogBytes = 0;
  /** Nothing more is written until a checkpoint makes room. */
  blocked = false;
  private readonly queue: Entry[] = [];
  private readonly waiters: { count: number; callback: () => void }[] = [];
  private readonly writer: GroupWriter;
  /** Counts of records. */
  private appended = 0;
  private wanted = 0;
  private durable = 0;
  /** Sector positions: those from `start` to `head` are still needed. */
  private start: number;
  private head: number;
  private cutting: { count: number; resolve: (cut: Cut) => void } | undefined;
  private overflowing = false;
  private pumping = false;

  constructor(private readonly options: JournalOptions) {
    ({ start: this.start, head: this.head } = options);
    this.writer = new GroupWriter(options.salt);
  }

  get usedBytes(): number {
    return (this.head - this.start) * SECTOR;
  }

  /** The change is encoded only when it is written, so it must stay as it is. `landing` is for one that is `placed`. */
  append(change: Change, landing?: Promise<unknown>): void {
    const entry: Entry = { change, bytes: recordBytes(change) + (landing ? change.length : 0), landing: undefined };
    entry.landing = landing?.then(() => (entry.landing = undefined));
    entry.landing?.catch((error: unknown) => this.options.io.fail(error));
    this.queue.push(entry);
    this.appended++;
    this.backlogBytes += entry.bytes;
    if (this.backlogBytes >= EAGER_BYTES) this.flush();
  }

  whenDurable(callback: () => void): void {
    this.waiters.push({ count: this.appended, callback });
    if (this.appended === this.durable) this.notify();
    else this.flush();
  }

  flush(): void {
    this.wanted = this.appended;
    this.wake();
  }

  /** Resolves once every record so far is durable, or cannot become so for lack of room. */
  cut(): Promise<Cut> {
    if (this.durable === this.appended) return Promise.resolve({ position: this.head, overflow: [] });
    return new Promise((resolve) => {
      this.cutting = { count: this.appended, resolve };
      this.blocked = false;
      this.flush();
    });
  }

  overflowSaved(cut: Cut): void {
    this.retire(cut.overflow.length);
  }

  /** Frees the sectors before a cut whose checkpoint is durable. */
  release(cut: Cut): void {
    this.start = cut.position;
    this.overflowing = false;
    this.unblock();
  }

  /** Looks again whether it may write. */
  unblock(): void {
    this.blocked = false;
    this.wake();
  }

  private wake(): void {
    if (this.pumping || this.blocked || this.overflowing || this.wanted <= this.durable) return;
    this.pumping = true;
    // Starting later lets the rest of the caller's batch join the group.
    Promise.resolve()
      .then(() => this.pump())
      .catch((error: unknown) => this.options.io.fail(error));
  }

  private async pump(): Promise<void> {
    while (this.wanted > this.durable && !this.blocked && !this.overflowing) {
      const { landing } = this.queue[0]!;
      if (landing) {
        await landing;
        continue;
      }
      const changes = this.cutting || !this.options.shouldWait() ? this.nextGroup() : [];
      if (changes.length > 0) await this.write(changes);
      else if (this.cutting) await this.overflow(this.cutting);
      else this.blocked = true;
      this.options.onProgress();
    }
    this.pumping = false;
  }

  private nextGroup(): Change[] {
    const room = Math.min(MAX_GROUP_SECTORS, this.options.sectors - (this.head - this.start));
    const most = (this.cutting?.count ?? this.appended) - this.durable;
    const changes: Change[] = [];
    for (let bytes = 0; changes.length < most && bytes < GROUP_BYTES;) {
      const { change, landing } = this.queue[changes.length]!;
      bytes += recordBytes(change);
      if (landing || sectorsFor(bytes) > room) break;
      changes.push(change);
    }
    return changes;
  }

  private async write(changes: Change[]): Promise<void> {
    const { io, files, sectors, onSync } = this.options;
    const group = this.writer.group(changes, this.head);
    const began = io.options.clock.now();
    if (!writeSectorsAtOnce(files, sectors, group, this.head)) await writeSectors(files, sectors, group, this.head);
    onSync?.(io.options.clock.now() - began);
    this.head += group.length / SECTOR;
    this.retire(changes.length);
    if (this.cutting?.count === this.durable) {
      this.cutting.resolve({ position: this.head, overflow: [] });
      this.cutting = undefined;
    }
  }

  private async overflow({ count, resolve }: NonNullable<Journal['cutting']>): Promise<void> {
    const entries = this.queue.slice(0, count - this.durable);
    for (const { landing } of entries) if (landing) await landing;
    this.overflowing = true;
    this.cutting = undefined;
    resolve({ position: this.head, overflow: entries.map(({ change }) => encode(change)) });
  }

  private retire(count: number): void {
    for (const { bytes } of this.queue.splice(0, count)) this.backlogBytes -= bytes;
    this.durable += count;
    this.notify();
  }

  /** Callbacks run apart from the pump, so that an exception in one is not taken for a failure of the disk. */
  private notify(): void {
    void Promise.resolve().then(() => {
      const pending = this.waiters.findIndex(({ count }) => count > this.durable);
      for (const { callback } of this.waiters.splice(0, pending < 0 ? this.waiters.length : pending)) {
        if (!this.options.io.error) callback();
      }
    });
  }
}
