import { BLOCK, type ChunkId } from '../base/geometry.js';
import { PAGE_TUPLES, pageOf, placeInPage, touched } from '../chunk-server/rounds/stored.js';
import { wholeBlocks } from '../protocol/mirror/note.js';
import { stretches, takeBlocks } from '../protocol/rounds/blocks.js';
import { readTuple } from '../protocol/rounds/encoding.js';
import { isSame, merge } from '../protocol/rounds/tuple.js';
import { majorityOf } from '../base/majority.js';
import type { Range } from '../store/api.js';
import type { Copy } from './copies.js';

export interface RoundsExport {
  chunk: ChunkId;
  copies: Copy[];
  length: number;
  write: (data: Buffer, offset: number) => Promise<void>;
  doubt: (block: number, reason: 'damaged' | 'stale') => void;
}

/** Writes each block of a shared `quorum` chunk from a copy that holds the value of the highest round. */
export async function exportRounds({ chunk, copies, length, write, doubt }: RoundsExport): Promise<void> {
  const { chunkBytes, rules } = copies[0]!.note;
  const found: Range[] = [];
  for (const { store } of copies) {
    found.push(...(await touched(store, chunk, chunkBytes, { offset: 0, length })));
  }
  for (const ranges = wholeBlocks(found); ranges.length > 0;) {
    const blocks = takeBlocks(ranges, PAGE_TUPLES);
    const offset = chunkBytes + pageOf(blocks[0]!) * BLOCK;
    const pages = await Promise.all(copies.map(({ store }) => store.read(chunk, offset, BLOCK)));
    const lostPages = pages.filter((page) => !page).length;
    const read: { block: number; data: Buffer }[] = [];
    for (const block of blocks) {
      const held = copies.flatMap(({ store }, i) =>
        pages[i] ? [{ store, tuple: readTuple(pages[i], placeInPage(block)) }] : [],
      );
      const value = held.length > 0 ? held.map(({ tuple }) => tuple).reduce(merge).value : undefined;
      let data: Buffer | undefined;
      for (const { store, tuple } of held) {
        if (!value!.zero && isSame(tuple.value, value!)) data ??= await store.read(chunk, block * BLOCK, BLOCK);
      }
      if (data) read.push({ block, data });
      if (!data && !value?.zero) doubt(block, 'damaged');
      else if (lostPages >= majorityOf(rules.replicas)) doubt(block, 'stale');
    }
    for (const stretch of stretches(read))
      await write(Buffer.concat(stretch.map(({ data }) => data)), stretch[0]!.block * BLOCK);
  }
}
