import { mark } from '../base/marks.js';
import type { Random } from '../base/random.js';
import type { Catalog } from './catalog.js';
import type { Chunk } from './chunk.js';
import type { Chunks } from './chunks.js';
import { Content } from './content.js';
import { Deferred } from './deferred.js';
import type { Directories } from './directory.js';
import { findFamilies, recount, SALVAGE } from './families.js';
import type { Io } from './io.js';
import { journalSectors, readJournal, writeSectors } from './journal-file.js';
import type { Scan } from './journal-scan.js';
import { Maps } from './maps.js';
import { PAGE_EXTENTS } from './page.js';
import type { Parts } from './parts.js';
import { type Change, decode } from './records.js';
import { SlotFiles } from './slot-files.js';
import { Slots } from './slots.js';
import type { Copies } from './stable-file.js';
import { State } from './state.js';
import { Tables } from './tables.js';

export interface Recovered extends Pick<Scan, 'end' | 'restart' | 'rotten'> {
  parts: Parts;
  /** Whether the files are just as a store at work leaves them, so that the journal can go on from its `end`. */
  isIntact: boolean;
  /** What was damaged, if changes that were durable may be missing. */
  lost: 'journal' | 'catalog' | undefined;
}

export interface RecoveryOptions {
  io: Io;
  random: Random;
  directories: Directories;
  catalog: Catalog;
  journal: Copies;
  /** Whether to read every map first. */
  thorough: boolean;
}

/** Rebuilds the state in memory: the last checkpoint, then every change since. */
export async function recover(options: RecoveryOptions): Promise<Recovered> {
  const { io, random, directories, catalog, journal } = options;
  const { disks, root } = directories;
  const { geometry } = root;
  const { readOnly = false } = io.options;
  const [saved, scan] = await Promise.all([catalog.load(), readJournal(journal, root)]);
  if (scan.groups.length > 0) mark('store.journal-replayed');
  if (scan.ending === 'torn') mark('store.torn-tail-dropped');
  if (scan.ending === 'damaged') mark('store.journal-damaged');
  // The last group may be only in the page cache, where after a failed sync another sync would not find it.
  if (scan.last && !readOnly) {
    await writeSectors(journal, journalSectors(geometry), scan.last.sectors, scan.last.position);
  }

  const files = new SlotFiles(io, disks, geometry);
  const deferred = new Deferred(saved.deferrals, root);
  const tables = new Tables(files, deferred, geometry.cachedTables, readOnly);
  const slots = new Slots(Math.max(await files.end(), root.slots?.end ?? 0), root.slots?.usedBytes ?? 0);
  const content = new Content(geometry.extentBytes, slots, tables);
  const maps = new Maps(saved.chunks, catalog.pages, slots, io);
  const isSuspect = saved.lost || !root.slots || saved.chunks.hasFamily(SALVAGE);
  const pagesLost = (options.thorough || readOnly || isSuspect) && !(await maps.readAll(false));
  const overflow = scan.ending === 'damaged' ? [] : saved.overflow;
  const changes = [...saved.carried, ...scan.groups, ...overflow].flatMap((records) => [...decode(records)]);
  if (!maps.complete) await maps.prefetch(pagesWritten(changes, saved.chunks, geometry.extentBytes));
  const state = new State(saved.chunks, content, slots);

  const damaged = saved.lost || pagesLost;
  if (damaged || !root.slots) {
    mark(damaged ? 'store.catalog-damaged' : 'store.format-1-upgraded');
    const chunks = [...saved.chunks.all()];
    chunks.forEach(recount);
    if (damaged) for (const chunk of chunks) chunk.family = SALVAGE;
    else findFamilies(chunks, slots, content.blocksPerExtent);
    catalog.rewrite();
  }
  // Slots may have become free unnoticed, and no entry of theirs may be left when they are taken again.
  if (damaged) deferred.drain();
  for (const change of changes) state.apply(change);

  const { end, restart, rotten, ending } = scan;
  const lost = damaged ? 'catalog' : ending === 'damaged' ? 'journal' : undefined;
  // Overflow is replayed last. And a directory that has just lost its pair must say so before it takes a write.
  const isAsLeft = overflow.length === 0 && (disks.length === 1) === (root.aloneAt === root.sequence);
  const isIntact = isAsLeft && catalog.isSound && ending === 'clean' && rotten.length === 0;
  const parts = { io, random, geometry, files, tables, deferred, slots, content, state, maps };
  return { parts, isIntact, lost, end, restart, rotten };
}

/** Most of the pages that the staged writes, and replaying these changes, need. */
function* pagesWritten(changes: Change[], chunks: Chunks, extentBytes: number): Generator<[Chunk, number]> {
  const staged = chunks.loaded().flatMap(({ pending }) => pending.map(({ change }) => change));
  for (const { type, chunk: id, offset } of [...staged, ...changes]) {
    const chunk = type === 'stage' || type === 'install' ? chunks.get(id) : undefined;
    if (chunk) yield [chunk, Math.floor(offset / extentBytes / PAGE_EXTENTS)];
  }
}
