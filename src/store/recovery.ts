import { mark } from '../base/marks.js';
import type { Random } from '../base/random.js';
import type { Catalog } from './catalog.js';
import { Content } from './content.js';
import type { Directories } from './directory.js';
import type { Io } from './io.js';
import { journalSectors, readJournal, writeSectors } from './journal-file.js';
import { type Scan, scanJournal } from './journal-format.js';
import type { Parts } from './parts.js';
import { decode } from './records.js';
import { SlotFiles } from './slot-files.js';
import { Slots } from './slots.js';
import type { Copies } from './stable-file.js';
import { State } from './state.js';
import { saltOf } from './superblock.js';
import { Tables } from './tables.js';

export interface Recovered extends Pick<Scan, 'restart' | 'rotten'> {
  parts: Parts;
  /** What was damaged, if changes that were durable may be missing. */
  lost: 'journal' | 'catalog' | undefined;
}

/** Rebuilds the state in memory: the last checkpoint, then every change since. */
export async function recover(
  io: Io,
  random: Random,
  { disks, root }: Directories,
  catalog: Catalog,
  journal: Copies,
): Promise<Recovered> {
  const { geometry } = root;
  const { readOnly = false } = io.options;
  const [saved, rings] = await Promise.all([catalog.load(), readJournal(journal, geometry)]);
  const scan = scanJournal(rings, saltOf(root), root.journalStart);
  if (scan.groups.length > 0) mark('store.journal-replayed');
  if (scan.ending === 'torn') mark('store.torn-tail-dropped');
  if (scan.ending === 'damaged') mark('store.journal-damaged');
  if (saved.lost) mark('store.catalog-damaged');
  // The last group may be only in the page cache, where after a failed sync another sync would not find it.
  if (scan.last && !readOnly) {
    await writeSectors(journal, journalSectors(geometry), scan.last.sectors, scan.last.position);
  }

  const files = new SlotFiles(io, disks, geometry);
  const tables = new Tables(files, geometry.cachedTables, readOnly);
  const slots = new Slots(await files.end());
  const content = new Content(geometry.extentBytes, slots, tables);
  const state = new State(saved.chunks, content, slots);
  const overflow = scan.ending === 'damaged' ? [] : saved.overflow;
  for (const records of [...saved.carried, ...scan.groups, ...overflow]) {
    for (const change of decode(records)) state.apply(change);
  }
  slots.findFree();

  const lost = saved.lost ? 'catalog' : scan.ending === 'damaged' ? 'journal' : undefined;
  const parts = { io, random, geometry, files, tables, slots, content, state };
  return { parts, lost, restart: scan.restart, rotten: scan.rotten };
}
