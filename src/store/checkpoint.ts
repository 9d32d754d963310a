import { mark } from '../base/marks.js';
import { BlockBatch } from './block-batch.js';
import type { Catalog } from './catalog.js';
import type { Deferral } from './deferral.js';
import type { Journal } from './journal.js';
import type { Parts } from './parts.js';
import type { Readers } from './readers.js';
import type { Generation, RecordMemory } from './record-memory.js';
import type { Root } from './superblock.js';
import { planTurn } from './table-turn.js';
import { withWorkers } from './workers.js';
import { copyBytesOf, type Work, Workload } from './workload.js';
import { Writeback } from './writeback.js';

/** About the most blocks that are written together. Their checksums are computed without a break. */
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
  /** Resolves when it should go on, with this share of its work done, to the share that it should reach. */
  rest(done: number): Promise<number>;
}

function* heldRecords({ content, state }: Parts): Generator<Buffer> {
  for (const data of content.overwrites.fresh.data) if (data) yield data;
  for (const { blocks } of content.overlays) for (const { data } of blocks.all) if (data) yield data;
  for (const { pending } of state.chunks.loaded()) for (const { change } of pending) yield change.body;
}

/** A write that is staged for a second checkpoint may stay for long, so it gets memory of its own. */
function moveStagedOut({ state }: Parts, generation: Generation): void {
  const slabs = new Set(generation.map(({ buffer }) => buffer));
  for (const { pending } of state.chunks.loaded()) {
    for (const write of pending) {
      const { body } = write.change;
      if (slabs.has(body.buffer)) write.change = write.change.with({ body: Buffer.from(body) });
    }
  }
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
  batch: Work,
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
  if (moved.length + batch.due.length === 0) return files.write(blocks.pieces);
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
  const records = memory.cut();
  const delta = catalog.describe(state.chunks, content.unsaved, maps.complete, memory);
  moveStagedOut(parts, records);
  const totals = { end: slots.end, usedBytes: slots.usedBytes };
  const released = slots.released;
  slots.released = new Set();
  const { fresh, due, deferral } = planTurn(parts, writebacks, overwrites.length, released);
  const [cut] = await Promise.all([journal.cut(), readers.drain()]);

  if (cut.overflow.length > 0) {
    mark('store.journal-overflowed');
    await catalog.saveOverflow(cut.overflow);
    journal.overflowSaved(cut);
  }
  await tables.flush(fresh);
  const carried: Buffer[] = [];
  const workload = new Workload(
    { writebacks, overwrites, due },
    BATCH_BLOCKS[options.recovering ? 'recovering' : 'serving'],
    geometry.journalBytes * INSTALMENT,
  );
  while (workload.done < 1) {
    const batch = workload.take(workload.paced ? await options.rest(workload.done) : 1);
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
