import { borrow, giveBack } from '../base/buffers.js';
import { BLOCK, type ChunkId } from '../base/geometry.js';
import { mark } from '../base/marks.js';
import { ExtentView } from './extent-view.js';
import { forEachRun } from './geometry.js';
import { type Block, isPartial, mergeBlocks, type Move, type Overlay, wholeBlock } from './overlay.js';
import { newNonce, type Parts } from './parts.js';
import { Change, encode } from './records.js';
import type { SlotPiece } from './slot-files.js';
import { blockChecksum, type Place, setEntry, TABLE_BYTES } from './table.js';

/** Blocks of one extent, and their numbers in it, which rise. A checkpoint holds thousands, and a map is far larger. */
interface Blocks {
  numbers: number[];
  blocks: Block[];
}

function inOrder(byNumber: Map<number, Block>): Blocks {
  const numbers = [...byNumber.keys()];
  if (numbers.length > 1) numbers.sort((a, b) => a - b);
  return { numbers, blocks: numbers.map((number) => byNumber.get(number)!) };
}

/** What the work on an extent needs if it is more than writing whole blocks. */
interface Rework {
  view: ExtentView;
  chunks: ChunkId[];
  punches: boolean;
  copies: boolean;
  merged: Map<number, Block>;
}

/**
 * A checkpoint's work on one extent: it writes an overlay, as it was when the checkpoint began, to a slot.
 *
 * Overwriting in place is safe for whole blocks, since replay covers them again after a crash. A dependent block needs
 * the old bytes to replay, so it is only merged here, and carried in the catalog for the next checkpoint to write.
 */
export class Writeback implements Move {
  readonly to: Place;
  readonly overlays: Overlay[];
  readonly copyBytes: number;
  private readonly index: number;
  private readonly taken: Blocks;
  private readonly inPlace: boolean;
  private readonly rework: Rework | undefined;

  constructor(
    private readonly parts: Parts,
    overlay: Overlay,
  ) {
    const { content, slots, random } = parts;
    const chunk = overlay.users[0]!;
    const { slot, nonce, count, loose } = chunk.extent(overlay.index);
    this.index = overlay.index;
    this.overlays = [overlay];
    this.copyBytes = overlay.copyBytes;
    this.taken = inOrder(overlay.blocks);
    this.inPlace = content.isAlone(overlay);
    const punches = this.inPlace && loose;
    const copies = !this.inPlace && count > this.blockCount;
    if (punches || copies || this.taken.blocks.some((block) => block.dependent)) {
      const view = new ExtentView(chunk, this.index, 0, content.blocksPerExtent);
      this.rework = { view, chunks: overlay.users.map(({ id }) => id), punches, copies, merged: new Map() };
    }
    this.to = this.inPlace ? { slot, nonce } : { slot: slots.take(false), nonce: newNonce(random) };
    if (!this.inPlace) slots.retain(this.to.slot);
    slots.resize(this.to.slot, count);
    overlay.move = this;
    for (const user of overlay.users) content.edit(user, this.index).loose = false;
    content.price(overlay);
  }

  get blockCount(): number {
    return this.taken.numbers.length;
  }

  /** Does all that `run` would, if that takes no wait. */
  runAtOnce(pieces: SlotPiece[]): boolean {
    const table = this.rework ? undefined : this.tableAtOnce();
    if (table) this.enter(this.taken, table, pieces);
    return table !== undefined;
  }

  /**
   * Makes the table dirty, and returns the records to carry. The caller writes what is added to `pieces`: all the
   * data, unless the extent is copied.
   */
  async run(recovering: boolean, pieces: SlotPiece[]): Promise<Buffer[]> {
    const { files, tables, content } = this.parts;
    const { to, rework } = this;
    const copy = rework?.copies ? borrow(content.extentBytes) : undefined;
    const writes = rework ? await this.gather(rework, copy) : this.taken;
    if (rework?.punches) {
      const holes: [number, number][] = [];
      const isHole = (block: number): boolean => rework.view.kinds[block] === 'zero';
      forEachRun(0, content.blocksPerExtent, isHole, (first, count) => holes.push([first, count]));
      for (const [first, count] of holes) await files.punchBlocks(to.slot, first, count);
    }
    // A table that cannot be read stops the store once, in case the fault passes. Recovery has to go on without it.
    const table = this.tableAtOnce() ?? (await tables.edit(to, recovering));
    const runs: SlotPiece[] = copy ? [] : pieces;
    this.enter(writes, table, runs);
    if (copy) {
      await files.write(runs);
      giveBack(copy);
    }

    return [...(rework?.merged ?? [])].flatMap(([number, { data, stamp }]) => {
      const range = { offset: this.index * content.extentBytes + number * BLOCK, length: BLOCK, stamp };
      const block: Partial<Change> = data ? { kind: 'data', body: data } : { kind: 'unknown' };
      return rework!.chunks.map((id) => encode(new Change('install', id, { ...range, ...block })));
    });
  }

  private tableAtOnce(): Buffer | undefined {
    const { tables } = this.parts;
    return this.inPlace ? tables.editAtOnce(this.to.slot) : tables.put(this.to.slot, Buffer.alloc(TABLE_BYTES));
  }

  /** Enters blocks in the table, and adds their data to `pieces`. */
  private enter({ numbers, blocks }: Blocks, table: Buffer, pieces: SlotPiece[]): void {
    const { to } = this;
    let run: SlotPiece | undefined;
    for (let i = 0; i < numbers.length; i++) {
      const number = numbers[i]!;
      const { data, stamp } = blocks[i]!;
      setEntry(table, to, number, stamp, data && blockChecksum(to, number, data));
      if (data && run && run.first + run.data.length === number) run.data.push(data);
      else if (data) pieces.push((run = { slot: to.slot, first: number, data: [data] }));
    }
  }

  /** Reads what the old slot has to give, and returns the blocks to write. */
  private async gather({ view, merged }: Rework, copy: Buffer | undefined): Promise<Blocks> {
    const { files, tables } = this.parts;
    await view.classify(tables);
    const blockAt = (number: number, data: Buffer): Block =>
      wholeBlock(view.kinds[number] === 'data' ? data : undefined, view.stamps[number]!);
    const writes = new Map<number, Block>();
    if (copy) {
      mark('store.extent-copied-on-write');
      await view.fill(files, 0, copy);
      view.kinds.forEach((kind, i) => {
        if (kind !== 'zero') writes.set(i, blockAt(i, copy.subarray(i * BLOCK, (i + 1) * BLOCK)));
      });
    }
    for (const [i, number] of this.taken.numbers.entries()) {
      const block = this.taken.blocks[i]!;
      if (!block.dependent) {
        writes.set(number, block);
        continue;
      }
      mark('store.partial-block-carried');
      const data = Buffer.allocUnsafe(BLOCK);
      await view.fill(files, number, data);
      merged.set(number, blockAt(number, data));
    }
    return inOrder(writes);
  }

  /** Once the checkpoint is durable, makes memory say what the catalog and a replay of the journal would. */
  finish(): void {
    const { content, slots } = this.parts;
    const { numbers, blocks } = this.taken;
    for (const overlay of this.overlays) {
      overlay.move = undefined;
      for (const chunk of this.inPlace ? [] : overlay.users) {
        const extent = chunk.extent(this.index);
        if (extent.slot !== 0) slots.release(extent.slot);
        extent.moveTo(this.to);
        slots.retain(this.to.slot);
      }
      for (let i = 0; i < numbers.length; i++) {
        const [number, written] = [numbers[i]!, blocks[i]!];
        const now = overlay.blocks.get(number);
        const merged = this.rework?.merged.get(number);
        if (now === written && !merged) overlay.blocks.delete(number);
        else if (now === written) overlay.blocks.set(number, merged!);
        else if (merged && now && isPartial(now)) overlay.blocks.set(number, mergeBlocks(merged, now, false));
      }
    }
    if (!this.inPlace) slots.release(this.to.slot);
    for (const overlay of this.overlays) {
      if (overlay.blocks.size > 0 || overlay.users[0]?.extent(this.index).loose) content.price(overlay);
      else content.dissolve(overlay);
    }
  }
}
