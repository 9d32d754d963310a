import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { mark } from '../base/marks.js';
import { type Random, randomId } from '../base/random.js';
import type { ChunkStore } from './api.js';
import { Catalog } from './catalog.js';
import { openDirectories } from './directory.js';
import type { Disk } from './disk.js';
import type { Geometry } from './geometry.js';
import { Io } from './io.js';
import { Journal } from './journal.js';
import { blankJournal, JOURNAL_NAME, journalSectors } from './journal-file.js';
import { MissingPage } from './maps.js';
import { PageFile } from './page-file.js';
import { Readers } from './readers.js';
import { RecordMemory } from './record-memory.js';
import { recover } from './recovery.js';
import { Room } from './room.js';
import { openUncached, syncNames } from './stable-file.js';
import { Store } from './store.js';
import { saltOf } from './superblock.js';
import { Upkeep } from './upkeep.js';

export interface StoreOptions {
  disk: Disk;
  /** Gets a second copy of everything. */
  pairedDisk?: Disk;
  clock: Clock;
  random: Random;
  log: Log;
  /** Limits chunk data and its checksums. The journal and the catalog come on top. */
  capacityBytes?: number;
  /** Reads every write back from the disk. */
  verifyWrites?: boolean;
  /** Used only to format. */
  geometry?: Partial<Geometry>;
  /** Replays the journal in memory, and writes nothing. */
  readOnly?: boolean;
  /** Why the last store on these disks failed, if it was in this process. */
  after?: Error;
  /** The store has stopped for good and closed its files, so the same disks may be opened again. */
  onFailure(error: Error): void;
  /** How long one write of the journal took. */
  onSync?(ms: number): void;
}

/** Opens the store in a directory, or formats an empty one. A failure while opening rejects, without `onFailure`. */
export async function openStore(options: StoreOptions): Promise<ChunkStore> {
  const io = new Io(options);
  try {
    const store = await start(io, options);
    if (io.error) throw io.error;
    io.onFailure = (error) => options.onFailure(error);
    return store;
  } catch (error) {
    await io.stop(error as Error);
    if (io.error instanceof MissingPage && !(options.after instanceof MissingPage)) {
      return openStore({ ...options, after: io.error });
    }
    throw error;
  }
}

async function start(io: Io, options: StoreOptions): Promise<Store> {
  const { disk, pairedDisk, random, log } = options;
  const directories = await openDirectories(io, pairedDisk ? [disk, pairedDisk] : [disk], random, options.geometry);
  const { disks, root } = directories;
  const files = await openUncached(io, disks, JOURNAL_NAME);
  const catalog = new Catalog(io, directories, await PageFile.open(io, disks));
  const thorough = options.after instanceof MissingPage;
  const recovery = { io, random, directories, catalog, journal: files, thorough };
  const { parts, isIntact, lost, end, restart, rotten } = await recover(recovery);
  const room = new Room(parts, disks, options.capacityBytes);
  await room.sample();
  const isFull = room.spareBytes < 0;
  // After a failure, the disk may yet hold other than what it has shown.
  const resumes = isIntact && !isFull && !options.after;

  const identity = { id: lost ? randomId(random) : root.id, owner: root.owner };
  if (lost) {
    const fields = { path: disk.path, damaged: lost, oldId: root.id, id: identity.id };
    log.error(fields, 'the store is damaged and may have lost acknowledged writes, so it takes a new id');
  }
  const journal: Journal = new Journal({
    io,
    files,
    salt: saltOf(root),
    sectors: journalSectors(root.geometry),
    start: resumes ? root.journalStart : restart,
    head: resumes ? end : restart,
    shouldWait: () => !upkeep.admitsGroup(),
    onProgress: () => upkeep.consider(),
    onSync: (ms) => options.onSync?.(ms),
  });
  const shared = { parts, catalog, journal, identity, readers: new Readers(), memory: new RecordMemory() };
  const upkeep = new Upkeep(shared, room);

  if (parts.maps.complete || isFull) await upkeep.readMaps();
  if (resumes && !options.readOnly) {
    mark('store.journal-resumed');
    upkeep.checkpointSoon();
  } else if (!options.readOnly) {
    // The remains of an interrupted checkpoint may hold the very space that repeating it needs.
    if (isFull) await upkeep.sweep(0);
    // This rewrites all that was replayed, and starts the journal afresh beyond any torn group.
    await upkeep.checkpoint(true);
    for (const { first, count } of rotten) await blankJournal(files, saltOf(root), first, count);
    if (rotten.length > 0) await syncNames(io, disks);
    upkeep.arm();
  }
  return new Store(shared, room, upkeep);
}
