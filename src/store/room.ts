import type { Disk } from './disk.js';
import type { Parts } from './parts.js';

const SAMPLE_MS = 200;
/** A record may be in the catalog as overflow, as a staged write and in a new generation, each in two copies. */
const CARRY_COST = 6;

/** How much more the store may take, by its own limit and by what the file systems have left. */
export class Room {
  private totalBytes = 0;
  private sampledFreeBytes = 0;
  private sampledAt = -Infinity;
  private sampling = false;
  /** Counts the bytes of `Slots.claimedBytes` that the file system has surely handed over. */
  private takenBytes = 0;
  private takenBySample = 0;

  constructor(
    private readonly parts: Parts,
    private readonly disks: readonly Disk[],
    private readonly limitBytes = Infinity,
  ) {
    this.takenBytes = parts.slots.claimedBytes;
  }

  private get promisedBytes(): number {
    return this.parts.content.owedBytes + this.parts.state.reservedBytes;
  }

  get usedBytes(): number {
    return this.parts.slots.usedBytes + this.promisedBytes;
  }

  get capacityBytes(): number {
    return Math.min(this.limitBytes, Math.max(0, this.totalBytes - this.parts.geometry.reserveBytes));
  }

  /** What the file system has beyond the reserve and all that is promised. */
  get spareBytes(): number {
    const { slots, geometry, io } = this.parts;
    const unseenBytes = slots.claimedBytes - this.takenBySample;
    // Others write to the file system too.
    if (!this.sampling && !io.error && io.options.clock.now() - this.sampledAt > SAMPLE_MS) {
      this.sample().catch((error: unknown) => io.fail(error));
    }
    return this.sampledFreeBytes - geometry.reserveBytes - unseenBytes - this.promisedBytes;
  }

  get freeBytes(): number {
    return Math.max(0, Math.min(this.capacityBytes - this.usedBytes, this.spareBytes));
  }

  /** Whether the catalog could take this many bytes of records, if need be from the reserve. */
  canCarry(bytes: number): boolean {
    return bytes === 0 || CARRY_COST * bytes <= this.spareBytes + this.parts.geometry.reserveBytes;
  }

  /** Everything claimed up to this count has been written. */
  written(claimedBytes: number): void {
    this.takenBytes = Math.max(this.takenBytes, claimedBytes);
  }

  /** Whole extents have been written. Until the next checkpoint, samples would otherwise count them twice. */
  landed(bytes: number): void {
    this.takenBytes += bytes;
  }

  async sample(): Promise<void> {
    const { io } = this.parts;
    const { takenBytes } = this;
    this.sampling = true;
    const space = (disk: Disk) => io.retry(() => disk.space());
    const spaces = await Promise.all(this.disks.map((disk) => io.vital(`measure ${disk.path}`, space(disk))));
    this.sampling = false;
    if (takenBytes < this.takenBySample) return;
    this.totalBytes = Math.min(...spaces.map(({ totalBytes }) => totalBytes));
    this.sampledFreeBytes = Math.min(...spaces.map(({ freeBytes }) => freeBytes));
    this.takenBySample = takenBytes;
    this.sampledAt = io.options.clock.now();
  }
}
