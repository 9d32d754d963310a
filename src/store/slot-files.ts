import { append } from '../base/batches.js';
import { BLOCK } from '../base/geometry.js';
import { mark } from '../base/marks.js';
import type { Disk, Piece } from './disk.js';
import { type Geometry, runsOf } from './geometry.js';
import type { Io } from './io.js';
import { type Copies, listFiles, onEach, openCopies, openUncached, type StableFile, syncNames } from './stable-file.js';
import { TABLE_BYTES } from './table.js';

interface Segment {
  data: Copies;
  tables: Copies;
}

/** Adjacent blocks of one slot, from its `first` on. */
export interface SlotPiece {
  slot: number;
  first: number;
  data: Buffer[];
}

/** The sparse files that hold the slots' data and tables, a fixed number of slots to each pair. */
export class SlotFiles {
  private readonly segments = new Map<number, Promise<Segment>>();
  /** Those that are open, for callers that cannot wait. */
  private readonly ready = new Map<number, Segment>();
  /** Whole extents that are still on their way to the disk. */
  private readonly landing = new Map<number, Promise<unknown>>();

  constructor(
    private readonly io: Io,
    private readonly disks: readonly Disk[],
    private readonly geometry: Geometry,
  ) {}

  /** The first slot that no file reaches. */
  async end(): Promise<number> {
    const { slotsPerFile, extentBytes } = this.geometry;
    const names = (await Promise.all(this.disks.map((disk) => listFiles(this.io, disk)))).flat();
    const last = Math.max(-1, ...names.map((name) => Number(/^data-(\d+)$/.exec(name)?.[1] ?? -1)));
    if (last < 0) return 0;
    const { data } = await this.segmentOf(last * slotsPerFile);
    const bytes = Math.max(...(await Promise.all(data.map((file) => file.size()))));
    return last * slotsPerFile + Math.ceil(bytes / extentBytes);
  }

  /** Durably writes a whole extent to a slot that nothing refers to yet. */
  land(slot: number, data: Buffer): Promise<unknown> {
    const landing = this.segmentOf(slot)
      .then((segment) => onEach(segment.data, (file) => file.writeThrough(data, this.dataAt(slot, 0))))
      .then(() => this.landing.delete(slot));
    this.landing.set(slot, landing);
    return landing;
  }

  /**
   * Fills `into` with blocks that pass `isGood`, from whichever copy has them, and mends the copies found wanting.
   * Returns the blocks that no copy has. `thorough` checks every copy, past the page cache.
   */
  async read(
    slot: number,
    first: number,
    into: Buffer,
    isGood: (block: number, data: Buffer) => boolean,
    thorough: boolean,
  ): Promise<number[]> {
    if (this.landing.has(slot)) await this.landing.get(slot);
    const { data: copies } = await this.segmentOf(slot);
    const count = into.length / BLOCK;
    const part = (buffer: Buffer, i: number): Buffer =>
      count === 1 ? buffer : buffer.subarray(i * BLOCK, (i + 1) * BLOCK);
    const faults: number[][] = [];
    let lost: number[] | undefined;
    for (const file of copies) {
      const buffer = lost ? Buffer.allocUnsafe(into.length) : into;
      const whole = await file.read(buffer, this.dataAt(slot, first), thorough);
      const bad: number[] = [];
      for (let i = 0; i < count; i++) {
        // One bad sector fails a long read, but must not cost its neighbours.
        const read = whole || (count > 1 && (await file.read(part(buffer, i), this.dataAt(slot, first + i), thorough)));
        if (!read || !isGood(first + i, part(buffer, i))) bad.push(i);
        else if (lost?.includes(i)) part(buffer, i).copy(into, i * BLOCK);
      }
      faults.push(bad);
      lost = lost?.filter((i) => bad.includes(i)) ?? bad;
      if (lost.length === 0 && !thorough) break;
    }
    for (let copy = 0; copy < faults.length && !this.io.options.readOnly; copy++) {
      for (const i of faults[copy]!) {
        if (lost!.includes(i)) continue;
        mark('store.block-repaired-from-pair');
        await copies[copy]!.write([part(into, i)], this.dataAt(slot, first + i));
      }
    }
    return lost!.map((i) => first + i);
  }

  /** From the first copy, unchecked. False if that would take a wait. */
  readAtOnce(slot: number, first: number, into: Buffer): boolean {
    return this.firstCopy(slot)?.readAtOnce(into, this.dataAt(slot, first)) ?? false;
  }

  /** One try at the first copy, unchecked. */
  tryRead(slot: number, first: number, into: Buffer): Promise<boolean> | false {
    return this.firstCopy(slot)?.tryRead(into, this.dataAt(slot, first)) ?? false;
  }

  write(pieces: readonly SlotPiece[]): Promise<void> {
    return this.scatter('data', pieces, ({ slot, first }) => this.dataAt(slot, first));
  }

  /** Each piece is the tables of a run of slots. */
  writeTables(pieces: readonly Omit<SlotPiece, 'first'>[]): Promise<void> {
    return this.scatter('tables', pieces, ({ slot }) => this.tableAt(slot));
  }

  async punchBlocks(slot: number, first: number, count: number): Promise<void> {
    await onEach((await this.segmentOf(slot)).data, (file) => file.punch(this.dataAt(slot, first), count * BLOCK));
  }

  /** The slots of a run lie in one file. */
  async punchSlots(first: number, count: number): Promise<void> {
    const { data, tables } = await this.segmentOf(first);
    await onEach(data, (file) => file.punch(this.dataAt(first, 0), count * this.geometry.extentBytes));
    await onEach(tables, (file) => file.punch(this.tableAt(first), count * TABLE_BYTES));
  }

  async tableFiles(slot: number): Promise<Copies> {
    return (await this.segmentOf(slot)).tables;
  }

  /** False if that would take a wait, or a comparison of copies. */
  readTableAtOnce(slot: number, into: Buffer): boolean {
    const copies = this.ready.get(this.numberOf(slot))?.tables;
    return copies?.length === 1 && copies[0]!.readAtOnce(into, this.tableAt(slot));
  }

  tableAt(slot: number): number {
    return (slot % this.geometry.slotsPerFile) * TABLE_BYTES;
  }

  /** Sorts slots into runs that are adjacent in one file. */
  runsOf(slots: Iterable<number>, longest: number): number[][] {
    return runsOf(slots, this.geometry.slotsPerFile, longest);
  }

  async sync(): Promise<void> {
    const segments = await Promise.all(this.segments.values());
    await onEach(
      segments.flatMap(({ data, tables }) => [...data, ...tables]),
      (file) => file.sync(),
    );
  }

  private async scatter<T extends Omit<SlotPiece, 'first'>>(
    kind: keyof Segment,
    pieces: readonly T[],
    positionOf: (piece: T) => number,
  ): Promise<void> {
    const bySegment = new Map<Promise<Segment>, Piece[]>();
    for (const piece of pieces) {
      append(bySegment, this.segmentOf(piece.slot), { data: piece.data, position: positionOf(piece) });
    }
    const segments = await Promise.all(bySegment.keys());
    for (const [n, its] of [...bySegment.values()].entries()) {
      await onEach(segments[n]![kind], (file) => file.scatter(its));
    }
  }

  private firstCopy(slot: number): StableFile | undefined {
    return this.landing.has(slot) ? undefined : this.ready.get(this.numberOf(slot))?.data[0];
  }

  private dataAt(slot: number, block: number): number {
    return (slot % this.geometry.slotsPerFile) * this.geometry.extentBytes + block * BLOCK;
  }

  private numberOf(slot: number): number {
    return Math.floor(slot / this.geometry.slotsPerFile);
  }

  private segmentOf(slot: number): Promise<Segment> {
    const index = this.numberOf(slot);
    let segment = this.segments.get(index);
    if (!segment) this.segments.set(index, (segment = this.open(index)));
    return segment;
  }

  private async open(index: number): Promise<Segment> {
    const { io, disks } = this;
    const [data, tables] = await Promise.all([
      openUncached(io, disks, `data-${index}`),
      openCopies(io, disks, `tables-${index}`),
    ]);
    if (!io.options.readOnly) await syncNames(io, disks);
    this.ready.set(index, { data, tables });
    return { data, tables };
  }
}
