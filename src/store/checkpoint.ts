import { withWorkers } from '../base/batches.js';
import { mark } from '../base/marks.js';
import { BlockBatch } from './block-batch.js';
import type { Catalog } from './catalog.js';
import type { Deferral } from './deferral.js';
import type { Journal } from './journal.js';
import type { Parts } from './parts.js';
import type { Readers } from './readers.js';
import type { RecordMemory } from './record-memory.js';
import type { Root } from './superblock.js';
import type { Place } from './table.js';
import { planTurn } from './table-turn.js';
import { Writeback } from './writeback.js';

/** About how many blocks are written together. Their checksums are computed without a break. */
const BATCH_BLOCKS = { serving: 128, recovering: 1024 };
/** Extents that are prepared at once. */
const WRITERS = 32;
/**
 * After a snapshot, small writes can ask for copies far faster than they are made. Those that have to wait go on
 * whenever this share of the journal's size has been copied.
 */
const INSTALMENT = 1 / 16;

export interface CheckpointOptions {
  parts: Parts;
  catalog: Catalog;
  journal: Journal;
  readers: Readers;
  memory: RecordMemory;
  identity: Pick<Root, 'id' | 'owner'>;
  recovering: boolean;
  /** This much more of the shared extents has been copied. */
  onCopied(bytes: number): void;
  /** Resolves when it should go on, with this share of its batches written. */
  rest(done: number): Promise<void>;
}

const copyBytesOf = (writebacks: Writeback[]): number => writebacks.reduce((sum, it) => sum + it.copyBytes, 0);

interface Batch {
  writebacks: Writeback[];
  /** Entries of the overwrites that are leaving. */
  overwrites: Uint32Array;
  due: Place[];
}

/** Each batch has a few of the copies and its share of the rest, so that none is long in coming. */
function batchesOf({ writebacks, overwrites, due }: Batch, batchBlocks: number, instalmentBytes: number): Batch[] {
  const kinds = [writebacks.filter((it) => it.copyBytes > 0), writebacks.filter((it) => it.copyBytes === 0)];
  const blocks = writebacks.reduce((sum, it) => sum + Math.max(1, it.blockCount), overwrites.length);
  const wanted = Math.ceil(Math.max(blocks / batchBlocks, copyBytesOf(writebacks) / instalmentBytes));
  const count = Math.max(Math.min(wanted, writebacks.length + overwrites.length), Math.ceil(due.length / batchBlocks));
  const share = <List extends { length: number; slice(from: number, to: number): List }>(all: List, n: number): List =>
    all.slice(Math.ceil((all.length * n) / count), Math.ceil((all.length * (n + 1)) / count));
  return Array.from({ length: count }, (_, n) => ({
    writebacks: kinds.flatMap((all) => share(all, n)),
    overwrites: share(overwrites, n),
    due: share(due, n),
  }));
}

function* heldRecords({ content, state }: Parts): Generator<Buffer> {
  for (const data of content.overwrites.fresh.data) if (data) yield data;
  for (const { blocks } of content.overlays) for (const { data } of blocks.all) if (data) yield data;
  for (const { pending } of state.chunks.loaded()) for (const { change } of pending) yield change.body;
}

function takeOverlays(parts: Parts): Writeback[] {
  const { content } = parts;
  const writebacks: Writeback[] = [];
  content.overlays.forEach((overlay) => {
    if (overlay.blocks.size > 0 || content.isAlone(overlay)) writebacks.push(new Writeback(parts, overlay));
    else content.dissolve(overlay);
  });
  content.trimmed = false;
  return writebacks.sort((a, b) => a.slot - b.slot);
}

/** Adds the records to carry to `carried`. */
async function writeBatch(
  { parts, recovering }: CheckpointOptions,
  batch: Batch,
  deferral: Deferral,
  carried: Buffer[],
) {
  const { content, files, tables } = parts;
  const blocks = new BlockBatch(deferral);
  content.overwrites.leaving!.send(batch.overwrites, blocks);
  const slow = batch.writebacks.filter((writeback) => !writeback.runAtOnce(blocks));
  await withWorkers(WRITERS, slow, async (writeback) => {
    for (const record of await writeback.run(blocks)) carried.push(record);
  });
  const moved = batch.writebacks.filter(({ inPlace }) => !inPlace).map(({ slot }) => slot);
  // A table that cannot be read stops the store once, in case the fault passes. Recovery has to go on without it.
  await Promise.all([files.write(blocks.pieces), tables.flush(moved), tables.catchUp(batch.due, recovering)]);
}

/**
 * Moves the state of this moment out of the journal, while changes and queries go on. One runs at a time.
 *
 * Nothing is overwritten until that state is durable in the journal, and then only blocks that it has replaced or
 * trimmed. So until the superblock is written, the last checkpoint and a replay still give every block.
 */
export async function checkpoint(options: CheckpointOptions): Promise<void> {
  const { parts, catalog, journal, readers, memory } = options;
  const { content, slots, state, tables, deferred, files, geometry, maps } = parts;

  // Up to the first await, all of this sees one state.
  const identity = { ...options.identity };
  const writebacks = takeOverlays(parts);
  const overwrites = content.overwrites.cut().sorted();
  const delta = catalog.describe(state.chunks, content.unsaved, maps.complete);
  const totals = { end: slots.end, usedBytes: slots.usedBytes };
  const released = slots.released;
  slots.released = new Set();
  const { fresh, due, deferral } = planTurn(parts, writebacks, overwrites.length, released);
  const records = memory.cut();
  const [cut] = await Promise.all([journal.cut(), readers.drain()]);

  if (cut.overflow.length > 0) {
    mark('store.journal-overflowed');
    await catalog.saveOverflow(cut.overflow);
    journal.overflowSaved(cut);
  }
  await tables.flush(fresh);
  const carried: Buffer[] = [];
  const batches = batchesOf(
    { writebacks, overwrites, due },
    BATCH_BLOCKS[options.recovering ? 'recovering' : 'serving'],
    geometry.journalBytes * INSTALMENT,
  );
  // Copies are slow enough as it is, and writes may soon have to wait for them.
  const paced = copyBytesOf(writebacks) === 0;
  for (const [done, batch] of batches.entries()) {
    if (paced) await options.rest(done / batches.length);
    await writeBatch(options, batch, deferral, carried);
    const copiedBytes = copyBytesOf(batch.writebacks);
    if (copiedBytes === 0) continue;
    // Unsynced, the copies would pile up in a cache, and writes would wait for them all at the end.
    await files.sync();
    options.onCopied(copiedBytes);
  }
  await files.sync();
  tables.endTurn(deferral);
  const root = { ...identity, journalStart: cut.position, slots: totals, turn: deferred.turn };
  await catalog.commit(delta, carried, deferred.all, root);

  content.overwrites.leaving = undefined;
  writebacks.forEach((writeback) => writeback.finish());
  for (const slot of released) {
    tables.forget(slot);
    slots.warm.push(slot);
  }
  journal.release(cut);
  await readers.drain();
  memory.reuse(records, heldRecords(parts));
}
