import { borrow, giveBack } from '../base/buffers.js';
import { BLOCK, type ChunkId } from '../base/geometry.js';
import { mark } from '../base/marks.js';
import { BlockBatch } from './block-batch.js';
import { BlockList } from './block-list.js';
import type { Extent } from './extent.js';
import { ExtentView } from './extent-view.js';
import { forEachRun } from './geometry.js';
import { type Block, isPartial, mergeBlocks, type Move, type Overlay, wholeBlock } from './overlay.js';
import { newNonce, type Parts } from './parts.js';
import { Change, encode } from './records.js';
import { TABLE_BYTES } from './table.js';

/** What the work on an extent needs if it is more than writing whole blocks. */
interface Rework {
  view: ExtentView;
  chunks: ChunkId[];
  punches: boolean;
  copies: boolean;
  merged: BlockList<Block>;
}

/**
 * A checkpoint's work on one extent: it writes an overlay, as it was when the checkpoint began, to a slot.
 *
 * Overwriting in place is safe for whole blocks, since replay covers them again after a crash. A dependent block needs
 * the old bytes to replay, so it is only merged here, and carried in the catalog for the next checkpoint to write.
 */
export class Writeback implements Move {
  readonly slot: number;
  readonly nonce: number;
  /** The slot that the extent had before. */
  readonly from: number;
  offshoots: Overlay[] | undefined;
  readonly copyBytes: number;
  readonly inPlace: boolean;
  private readonly index: number;
  private readonly taken: readonly Block[];
  private readonly rework: Rework | undefined;

  constructor(
    private readonly parts: Parts,
    private readonly overlay: Overlay,
  ) {
    const { content, slots, random } = parts;
    const chunk = overlay.users[0]!;
    const { slot, nonce, count, loose } = chunk.extent(overlay.index);
    this.index = overlay.index;
    this.copyBytes = overlay.copyBytes;
    this.taken = overlay.blocks.snapshot();
    this.inPlace = content.isAlone(overlay);
    const punches = this.inPlace && loose;
    const copies = !this.inPlace && count > this.blockCount;
    if (punches || copies || this.taken.some((block) => block.dependent)) {
      const view = new ExtentView(content.overwrites, chunk, this.index, 0, content.blocksPerExtent);
      this.rework = { view, chunks: overlay.users.map(({ id }) => id), punches, copies, merged: new BlockList() };
    }
    this.from = slot;
    this.slot = this.inPlace ? slot : slots.take(false);
    this.nonce = this.inPlace ? nonce : newNonce(random);
    if (!this.inPlace) slots.retain(this.slot);
    slots.resize(this.slot, count);
    overlay.move = this;
    for (const user of overlay.users) content.edit(user, this.index).loose = false;
    content.price(overlay);
  }

  get blockCount(): number {
    return this.taken.length;
  }

  /** How many entries it adds to the deferral. */
  get deferredCount(): number {
    if (!this.inPlace) return 0;
    return this.rework ? this.taken.filter((block) => !block.dependent).length : this.taken.length;
  }

  /** Does all that `run` would, if that takes no wait. */
  runAtOnce(batch: BlockBatch): boolean {
    if (!this.rework) this.enter(this.taken, batch);
    return !this.rework;
  }

  /**
   * Returns the records to carry. The caller writes a new slot's table, and what is added to `batch`: all the data,
   * unless the extent is copied.
   */
  async run(batch: BlockBatch): Promise<Buffer[]> {
    const { files, content } = this.parts;
    const { rework } = this;
    const copy = rework?.copies ? borrow(content.extentBytes) : undefined;
    const writes = rework ? await this.gather(rework, copy) : this.taken;
    if (rework?.punches) {
      const holes: [number, number][] = [];
      const isHole = (block: number): boolean => rework.view.kinds[block] === 'zero';
      forEachRun(0, content.blocksPerExtent, isHole, (first, count) => holes.push([first, count]));
      for (const [first, count] of holes) await files.punchBlocks(this.slot, first, count);
    }
    const own = copy && new BlockBatch(batch.deferral);
    this.enter(writes, own ?? batch);
    if (own) {
      await files.write(own.pieces);
      giveBack(copy);
    }

    return (rework?.merged.all ?? []).flatMap(({ number, data, stamp }) => {
      const range = { offset: this.index * content.extentBytes + number * BLOCK, length: BLOCK, stamp };
      const block: Partial<Change> = data ? { kind: 'data', body: data } : { kind: 'unknown' };
      return rework!.chunks.map((id) => encode(new Change('install', id, { ...range, ...block })));
    });
  }

  private enter(blocks: readonly Block[], batch: BlockBatch): void {
    const table = this.inPlace ? undefined : this.parts.tables.put(this.slot, Buffer.alloc(TABLE_BYTES));
    for (const { number, data, stamp } of blocks) batch.add(this, number, data, stamp, table);
  }

  /** Reads what the old slot has to give, and returns the blocks to write. */
  private async gather({ view, merged }: Rework, copy: Buffer | undefined): Promise<readonly Block[]> {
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
    for (const block of this.taken) {
      if (!block.dependent) {
        writes.set(block);
        continue;
      }
      mark('store.partial-block-carried');
      const data = Buffer.allocUnsafe(BLOCK);
      await view.fill(files, block.number, data);
      merged.set(blockAt(block.number, data));
    }
    return writes.all;
  }

  /** Once the checkpoint is durable, makes memory say what the catalog and a replay of the journal would. */
  finish(): void {
    const { content, slots } = this.parts;
    const overlays = this.offshoots ? [this.overlay, ...this.offshoots] : [this.overlay];
    for (const overlay of overlays) {
      overlay.move = undefined;
      if (!this.inPlace) for (const chunk of overlay.users) this.moveIn(chunk.extent(this.index));
      this.strip(overlay.blocks);
    }
    if (!this.inPlace) slots.release(this.slot);
    for (const overlay of overlays) {
      if (overlay.blocks.size > 0 || overlay.users[0]?.extent(this.index).loose) content.price(overlay);
      else content.dissolve(overlay);
    }
  }

  private moveIn(extent: Extent): void {
    const { slots } = this.parts;
    if (extent.slot !== 0) slots.release(extent.slot);
    extent.moveTo(this);
    slots.retain(this.slot);
  }

  /** Leaves an overlay only what it must still hold. Both lists are in rising order. */
  private strip(blocks: BlockList<Block>): void {
    const { taken, rework } = this;
    let n = 0;
    blocks.revise((now) => {
      while (n < taken.length && taken[n]!.number < now.number) n++;
      const merged = rework?.merged.get(now.number);
      if (n < taken.length && taken[n] === now) return merged;
      return merged && isPartial(now) ? mergeBlocks(merged, now, false) : now;
    });
  }
}
