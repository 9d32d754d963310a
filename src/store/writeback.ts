import { borrow, giveBack } from '../base/buffers.js';
import { BLOCK, type ChunkId } from '../base/geometry.js';
import { mark } from '../base/marks.js';
import { BlockList } from './block-list.js';
import { ExtentView } from './extent-view.js';
import { forEachRun } from './geometry.js';
import { type Block, isPartial, mergeBlocks, type Move, type Overlay, wholeBlock } from './overlay.js';
import { newNonce, type Parts } from './parts.js';
import { Change, encode } from './records.js';
import type { SlotPiece } from './slot-files.js';
import { blockChecksum, type Place, setEntry, TABLE_BYTES } from './table.js';

type Blocks = BlockList<Block>;

/** What the work on an extent needs if it is more than writing whole blocks. */
interface Rework {
  view: ExtentView;
  chunks: ChunkId[];
  punches: boolean;
  copies: boolean;
  merged: Blocks;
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
    this.taken = overlay.blocks.copy();
    this.inPlace = content.isAlone(overlay);
    const punches = this.inPlace && loose;
    const copies = !this.inPlace && count > this.blockCount;
    if (punches || copies || this.taken.all.some((block) => block.dependent)) {
      const view = new ExtentView(chunk, this.index, 0, content.blocksPerExtent);
      this.rework = { view, chunks: overlay.users.map(({ id }) => id), punches, copies, merged: new BlockList() };
    }
    this.to = this.inPlace ? { slot, nonce } : { slot: slots.take(false), nonce: newNonce(random) };
    if (!this.inPlace) slots.retain(this.to.slot);
    slots.resize(this.to.slot, count);
    overlay.move = this;
    for (const user of overlay.users) content.edit(user, this.index).loose = false;
    content.price(overlay);
  }

  get blockCount(): number {
    return this.taken.size;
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

    return (rework?.merged.all ?? []).flatMap(({ number, data, stamp }) => {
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
  private enter(blocks: Blocks, table: Buffer, pieces: SlotPiece[]): void {
    const { to } = this;
    let run: SlotPiece | undefined;
    for (const { number, data, stamp } of blocks.all) {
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
      wholeBlock(number, view.kinds[number] === 'data' ? data : undefined, view.stamps[number]!);
    const writes = new BlockList<Block>();
    if (copy) {
      mark('store.extent-copied-on-write');
      await view.fill(files, 0, copy);
      view.kinds.forEach((kind, i) => {
        if (kind !== 'zero') writes.set(blockAt(i, copy.subarray(i * BLOCK, (i + 1) * BLOCK)));
      });
    }
    for (const block of this.taken.all) {
      if (!block.dependent) {
        writes.set(block);
        continue;
      }
      mark('store.partial-block-carried');
      const data = Buffer.allocUnsafe(BLOCK);
      await view.fill(files, block.number, data);
      merged.set(blockAt(block.number, data));
    }
    return writes;
  }

  /** Once the checkpoint is durable, makes memory say what the catalog and a replay of the journal would. */
  finish(): void {
    const { content, slots } = this.parts;
    for (const overlay of this.overlays) {
      overlay.move = undefined;
      for (const chunk of this.inPlace ? [] : overlay.users) {
        const extent = chunk.extent(this.index);
        if (extent.slot !== 0) slots.release(extent.slot);
        extent.moveTo(this.to);
        slots.retain(this.to.slot);
      }
      overlay.blocks.revise((now) => this.remainderOf(now));
    }
    if (!this.inPlace) slots.release(this.to.slot);
    for (const overlay of this.overlays) {
      if (overlay.blocks.size > 0 || overlay.users[0]?.extent(this.index).loose) content.price(overlay);
      else content.dissolve(overlay);
    }
  }

  /** What an overlay must still hold of one of its blocks. */
  private remainderOf(now: Block): Block | undefined {
    const merged = this.rework?.merged.get(now.number);
    if (this.taken.get(now.number) === now) return merged;
    return merged && isPartial(now) ? mergeBlocks(merged, now, false) : now;
  }
}
