import { checkpoint, type CheckpointOptions } from './checkpoint.js';
import { Pacer } from './pacer.js';
import type { Room } from './room.js';

/** How long a record that nobody waits for, or freed space, is left alone. */
const TICK_MS = 400;
/** After a restart, the requests that have been waiting go before the background work for this long. */
const HEAD_START_MS = 1000;
/** Warm slots are kept for whole extents by a measure of their recent use, which fades by this much with each tick. */
const WARM_FADE = 0.8;
/** A punch holds the file's lock, so a long one would stall writes. */
const LONGEST_PUNCH = 64;
/** Between a load of 1 and this, writes slow down to the pace of the copying before they stop. */
const PACED_LOAD = 1.5;
/** Past this load, or this share of the journal's sectors, writes wait. */
const LIMITS = { load: 1, journal: 15 / 16 };
/**
 * Those until the first checkpoint after a restart ends. The store may have stopped at either of the usual ones, and
 * that checkpoint, with nothing in a cache, can take seconds.
 */
const REOPENED_LIMITS = { load: 1.25, journal: 1 };
/**
 * A copy still to be made takes no memory, so this many times more may be owed. That absorbs the burst after a
 * snapshot. It is bounded because opening the store has to make them all.
 */
const COPY_ALLOWANCE = 4;

/** In shares of the journal: when a checkpoint begins, how much more may fill while it writes, and when it hurries. */
const DUE = 0.5;
const PACED_SHARE = 0.4;
const URGENT = 0.95;

/** Decides when the background work runs: reading the maps, flushing idle records, checkpoints, giving space back. */
export class Upkeep {
  private running: Promise<void> | undefined;
  private queued: Promise<void> | undefined;
  private sweeping: Promise<void> | undefined;
  private reading: Promise<void> | undefined;
  private cancelTick: (() => void) | undefined;
  /** The counts in `Content` when the last finished checkpoint began, plus what the running one has copied. */
  private doneBytes = 0;
  private doneCopyBytes = 0;
  private copiedSinceGroup = false;
  private limits = LIMITS;
  private isOwed = false;
  private quietUntil = -Infinity;
  private takesAtTick = 0;
  private recentTakes = 0;
  private readonly pacer: Pacer;
  /** How full the store was when the running checkpoint began, unless something waits for it. */
  private pacedFrom: number | undefined;

  constructor(
    private readonly options: Omit<CheckpointOptions, 'recovering' | 'onCopied' | 'rest'>,
    private readonly room: Room,
  ) {
    this.pacer = new Pacer(options.parts.io.options.clock, () =>
      this.pacedFrom === undefined ? 1 : (this.fullness() - this.pacedFrom) / PACED_SHARE,
    );
  }

  /** The memory and copying put off until a checkpoint, as a share of the journal's size. */
  private load(copyAllowance: number): number {
    const { content, geometry } = this.options.parts;
    const copyBytes = content.deferredCopyBytes - this.doneCopyBytes;
    const putOff = content.deferredBytes - this.doneBytes + copyBytes / copyAllowance;
    return Math.max(putOff, this.options.memory.bytes) / geometry.journalBytes;
  }

  private journalShare(): number {
    const { journal, parts } = this.options;
    return journal.usedBytes / parts.geometry.journalBytes;
  }

  /** The share of the journal, or of what may be put off, that is in use. */
  private fullness(): number {
    return Math.max(this.journalShare(), this.load(1));
  }

  /** Whether the journal may write its next group, or must wait for a checkpoint to catch up. */
  admitsGroup(): boolean {
    const most = this.copiedSinceGroup ? PACED_LOAD : this.limits.load;
    this.copiedSinceGroup = false;
    return this.load(COPY_ALLOWANCE) <= most && this.journalShare() <= this.limits.journal;
  }

  /** Starts a checkpoint if one is due. */
  consider(): void {
    const { journal, parts } = this.options;
    const { journalBytes, extentBytes } = parts.geometry;
    const fullness = this.fullness();
    const isUrgent =
      journal.blocked || fullness >= URGENT || parts.slots.released.size * extentBytes >= 2 * journalBytes;
    if (!this.running && (isUrgent || fullness >= DUE)) {
      this.inBackground(this.checkpoint());
      this.pacedFrom = fullness;
    }
    if (isUrgent) this.hurry();
    else this.pacer.nudge();
  }

  private hurry(): void {
    this.pacedFrom = undefined;
    this.pacer.nudge();
  }

  /** Resolves once every change so far is in a checkpoint. */
  checkpoint(recovering = false): Promise<void> {
    this.hurry();
    if (!this.running) return (this.running = this.run(recovering));
    return (this.queued ??= this.running.then(() => {
      this.queued = undefined;
      this.hurry();
      return this.running ?? this.checkpoint();
    }));
  }

  /** For a store that has opened without one. */
  checkpointSoon(): void {
    this.isOwed = true;
    this.limits = REOPENED_LIMITS;
    this.quietUntil = this.options.parts.io.options.clock.now() + HEAD_START_MS;
    this.arm();
  }

  private async run(recovering: boolean): Promise<void> {
    this.isOwed = false;
    const { memory, parts } = this.options;
    const { content, slots, io } = parts;
    try {
      const onCopied = (bytes: number): void => {
        this.doneCopyBytes = Math.min(this.doneCopyBytes + bytes, deferredCopyBytes);
        this.copiedSinceGroup = true;
        this.options.journal.unblock();
      };
      const work = checkpoint({ ...this.options, recovering, onCopied, rest: (done) => this.pacer.rest(done) });
      const { deferredBytes, deferredCopyBytes } = content;
      const { claimedBytes } = slots;
      await work;
      this.limits = LIMITS;
      this.doneBytes = deferredBytes;
      this.doneCopyBytes = deferredCopyBytes;
      this.room.written(claimedBytes);
      await this.room.sample();
    } catch (error) {
      throw io.fail(error);
    }
    this.running = undefined;
    this.consider();
    if (slots.warm.length > 0 || slots.released.size > 0 || content.trimmed || memory.hasSpare) this.arm();
  }

  /** Makes sure that a tick is coming. An idle store sets no timer. */
  arm(): void {
    const { io } = this.options.parts;
    if (!io.error) this.cancelTick ??= io.options.clock.after(TICK_MS, () => this.tick());
  }

  disarm(): void {
    this.cancelTick?.();
  }

  private tick(): void {
    const { journal, memory, parts } = this.options;
    const { slots, content, io } = parts;
    this.cancelTick = undefined;
    if (io.error) return;
    journal.flush();
    if (io.options.clock.now() < this.quietUntil) return this.arm();
    if (!this.reading) void this.readMaps().catch(() => {});
    const isWanted = this.isOwed || slots.released.size > 0 || content.trimmed;
    if (!this.running && isWanted) this.inBackground(this.checkpoint());
    // Overwriting a warm slot is cheaper than allocating, so as many stay as whole extents have lately needed.
    const takes = slots.wholeTakes - this.takesAtTick;
    this.takesAtTick = slots.wholeTakes;
    this.recentTakes = takes > 0 ? takes + Math.floor(this.recentTakes * WARM_FADE) : 0;
    const keep = this.room.spareBytes > 0 ? this.recentTakes : 0;
    if (slots.warm.length > keep) this.inBackground(this.sweep(keep));
    memory.shrink();
    if (slots.warm.length > 0 || memory.hasSpare) this.arm();
  }

  /** Resolves once every map is in memory and sound in each copy. Only then are the free slots known. */
  readMaps(): Promise<void> {
    const { maps, slots, io } = this.options.parts;
    const read = async (): Promise<void> => {
      if (!maps.complete) await maps.readAll(true);
      slots.findFree();
      if (slots.warm.length > 0 && !io.options.readOnly) this.arm();
    };
    return (this.reading ??= read().catch((error: unknown) => Promise.reject(io.fail(error))));
  }

  /** Gives the space of warm slots back to the file system. */
  sweep(keep: number): Promise<void> {
    return (this.sweeping ??= this.punch(keep).finally(() => (this.sweeping = undefined)));
  }

  private async punch(keep: number): Promise<void> {
    const { slots, files } = this.options.parts;
    for (const run of files.runsOf(slots.warm.splice(0, slots.warm.length - keep), LONGEST_PUNCH)) {
      await files.punchSlots(run[0]!, run.length);
      slots.cold.push(...run.reverse());
    }
    await this.room.sample();
  }

  private inBackground(work: Promise<void>): void {
    work.catch((error: unknown) => this.options.parts.io.fail(error));
  }
}
