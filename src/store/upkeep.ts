import { checkpoint, type CheckpointOptions } from './checkpoint.js';
import type { Room } from './room.js';

/** How long a record that nobody waits for, or freed space, is left alone. */
const TICK_MS = 400;
/** A punch holds the file's lock, so a long one would stall writes. */
const LONGEST_PUNCH = 64;
/** Between a load of 1 and this, writes slow down to the pace of the copying before they stop. */
const PACED_LOAD = 1.5;
/**
 * A copy still to be made takes no memory, so this many times more may be owed. That absorbs the burst after a
 * snapshot. It is bounded because opening the store has to make them all.
 */
const COPY_ALLOWANCE = 4;

/** Decides when the background work runs: flushing idle records, checkpoints, and giving space back. */
export class Upkeep {
  private running: Promise<void> | undefined;
  private queued: Promise<void> | undefined;
  private sweeping: Promise<void> | undefined;
  private cancelTick: (() => void) | undefined;
  /** The counts in `Content` when the last finished checkpoint began, plus what the running one has copied. */
  private doneBytes = 0;
  private doneCopyBytes = 0;
  private copiedSinceGroup = false;
  private takesAtTick = 0;

  constructor(
    private readonly options: Omit<CheckpointOptions, 'recovering' | 'onCopied'>,
    private readonly room: Room,
  ) {}

  /** The memory and copying put off until a checkpoint, as a share of the journal's size. */
  private load(copyAllowance: number): number {
    const { content, geometry } = this.options.parts;
    const copyBytes = content.deferredCopyBytes - this.doneCopyBytes;
    return (content.deferredBytes - this.doneBytes + copyBytes / copyAllowance) / geometry.journalBytes;
  }

  /** Whether the journal may write its next group, or must wait for a checkpoint to catch up. */
  admitsGroup(): boolean {
    const most = this.copiedSinceGroup ? PACED_LOAD : 1;
    this.copiedSinceGroup = false;
    return this.load(COPY_ALLOWANCE) <= most;
  }

  /** Starts a checkpoint if one is due. */
  consider(): void {
    const { journal, parts } = this.options;
    const { journalBytes, extentBytes } = parts.geometry;
    const isDue =
      journal.blocked ||
      journal.usedBytes >= journalBytes / 2 ||
      this.load(1) >= 0.5 ||
      parts.slots.released.size * extentBytes >= 2 * journalBytes;
    if (isDue && !this.running) this.inBackground(this.checkpoint());
  }

  /** Resolves once every change so far is in a checkpoint. */
  checkpoint(recovering = false): Promise<void> {
    if (!this.running) return (this.running = this.run(recovering));
    return (this.queued ??= this.running.then(() => {
      this.queued = undefined;
      return this.running ?? this.checkpoint();
    }));
  }

  private async run(recovering: boolean): Promise<void> {
    const { content, slots, io } = this.options.parts;
    try {
      const onCopied = (bytes: number): void => {
        this.doneCopyBytes = Math.min(this.doneCopyBytes + bytes, deferredCopyBytes);
        this.copiedSinceGroup = true;
        this.options.journal.unblock();
      };
      const work = checkpoint({ ...this.options, recovering, onCopied });
      const { deferredBytes, deferredCopyBytes } = content;
      const { claimedBytes } = slots;
      await work;
      this.doneBytes = deferredBytes;
      this.doneCopyBytes = deferredCopyBytes;
      this.room.written(claimedBytes);
      await this.room.sample();
    } catch (error) {
      throw io.fail(error);
    }
    this.running = undefined;
    this.consider();
    if (slots.warm.length > 0 || slots.released.size > 0 || content.trimmed) this.arm();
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
    const { journal, parts } = this.options;
    const { slots, content, io } = parts;
    this.cancelTick = undefined;
    if (io.error) return;
    journal.flush();
    if (!this.running && (slots.released.size > 0 || content.trimmed)) this.inBackground(this.checkpoint());
    // Overwriting a warm slot is cheaper than allocating, so as many stay as whole extents have lately needed.
    const keep = this.room.spareBytes > 0 ? slots.wholeTakes - this.takesAtTick : 0;
    this.takesAtTick = slots.wholeTakes;
    if (slots.warm.length > keep) this.inBackground(this.sweep(keep));
    if (slots.warm.length > 0) this.arm();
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
