import type { Place } from './table.js';
import type { Writeback } from './writeback.js';

/** The fewest blocks that are worth a trip to the disk. */
const STEP_BLOCKS = 16;
/** Tables only go to the page cache, where they are in nobody's way, so they are written this many at a time. */
const TABLES_TOGETHER = 64;

/** What a checkpoint has to write, or a part of it. Each list is in the order of the disk. */
export interface Work {
  writebacks: Writeback[];
  /** Entries of the overwrites that are leaving. */
  overwrites: Uint32Array;
  due: Place[];
}

export const copyBytesOf = (writebacks: Writeback[]): number => writebacks.reduce((sum, it) => sum + it.copyBytes, 0);

/** Cuts a checkpoint's work into steps. Each has a few of the copies and its share of the rest, so none is long in coming. */
export class Workload {
  /** Whether it keeps pace with new writes. Copies are slow enough as it is, and writes may soon have to wait for them. */
  readonly paced: boolean;
  private readonly copies: Writeback[];
  private readonly others: Writeback[];
  private readonly steps: number;
  private readonly stepsPerBatch: number;
  private taken = 0;

  /** A batch has at most about `batchBlocks` blocks, and `instalmentBytes` to copy. */
  constructor(
    private readonly work: Work,
    batchBlocks: number,
    instalmentBytes: number,
  ) {
    const { writebacks, overwrites, due } = work;
    this.copies = writebacks.filter((it) => it.copyBytes > 0);
    this.others = writebacks.filter((it) => it.copyBytes === 0);
    this.paced = this.copies.length === 0;
    const stepBlocks = this.paced ? STEP_BLOCKS : batchBlocks;
    const blocks = writebacks.reduce((sum, it) => sum + Math.max(1, it.blockCount), overwrites.length);
    const wanted = Math.max(blocks / stepBlocks, copyBytesOf(this.copies) / instalmentBytes);
    const most = writebacks.length + overwrites.length;
    this.steps = Math.ceil(Math.max(Math.min(wanted, most), due.length / stepBlocks));
    // A writeback is never cut, so a step can be longer than it should.
    this.stepsPerBatch = this.paced ? Math.floor((batchBlocks * this.steps) / Math.max(1, blocks, due.length)) : 1;
  }

  /** The share that has been taken. */
  get done(): number {
    return this.taken < this.steps ? this.taken / this.steps : 1;
  }

  /** The next batch, which goes towards this share of the whole. */
  take(share: number): Work {
    const { steps, taken: from, work } = this;
    const to = (this.taken = Math.max(from + 1, Math.min(Math.ceil(share * steps), from + this.stepsPerBatch, steps)));
    const part = ({ length }: ArrayLike<unknown>, unit = 1): [number, number] => [
      unit * Math.ceil((length * from) / steps / unit),
      unit * Math.ceil((length * to) / steps / unit),
    ];
    return {
      writebacks: [...this.copies.slice(...part(this.copies)), ...this.others.slice(...part(this.others))],
      overwrites: work.overwrites.subarray(...part(work.overwrites)),
      due: work.due.slice(...part(work.due, TABLES_TOGETHER)),
    };
  }
}
