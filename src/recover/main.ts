import { open, rm } from 'node:fs/promises';
import { systemClock } from '../base/clock.js';
import { AshlarError, errnoOf } from '../base/errors.js';
import { ownerOf } from '../chunk-server/owner.js';
import { createLog } from '../signals/process.js';
import type { ChunkStore } from '../store/api.js';
import { openDisk } from '../store/file-disk.js';
import { openStore } from '../store/open.js';
import { findVolumes, type FoundVolume } from './copies.js';
import { writeImage, type Doubt } from './image.js';

export interface RecoverableVolume {
  id: number;
  name: string;
  snapshot: boolean;
  sizeBytes: number;
  chunks: number;
  /** Those that at least one of the directories has a copy of. */
  foundChunks: number;
}

export interface ExportReport extends RecoverableVolume {
  /** Empty if the image holds every acknowledged write. */
  doubts: Doubt[];
}

/** The volumes in the data directories of stopped chunk servers. Nothing in them is changed. */
export const listRecoverable = (dirs: string[]): Promise<RecoverableVolume[]> =>
  withVolumes(dirs, (volumes) => Promise.resolve(volumes.map(describe)));

/** Writes a sparse raw image of the newest volume or snapshot of that name to a new file. */
export const exportVolume = (dirs: string[], name: string, output: string, snapshot = false): Promise<ExportReport> =>
  withVolumes(dirs, async (volumes) => {
    const volume = volumes.find((found) => found.name === name && found.snapshot === snapshot);
    if (!volume) {
      throw new AshlarError(
        'not-found',
        `these directories hold nothing of a ${snapshot ? 'snapshot' : 'volume'} named ${JSON.stringify(name)}`,
      );
    }
    return { ...describe(volume), doubts: await writeFile(volume, output) };
  });

function describe({ id, name, snapshot, sizeBytes, chunkBytes, chunks }: FoundVolume): RecoverableVolume {
  return { id, name, snapshot, sizeBytes, chunks: Math.ceil(sizeBytes / chunkBytes), foundChunks: chunks.size };
}

async function writeFile(volume: FoundVolume, path: string): Promise<Doubt[]> {
  const file = await open(path, 'wx', 0o600).catch((error: unknown) => {
    throw errnoOf(error) === 'EEXIST' ? new AshlarError('exists', `${path} exists; name a new file`) : error;
  });
  try {
    await file.truncate(volume.sizeBytes);
    const doubts = await writeImage(volume, async (data, position) => {
      for (let at = 0; at < data.length;)
        at += (await file.write(data, at, data.length - at, position + at)).bytesWritten;
    });
    await file.sync();
    return doubts;
  } catch (error) {
    await rm(path);
    throw error;
  } finally {
    await file.close();
  }
}

async function withVolumes<T>(dirs: string[], use: (volumes: FoundVolume[]) => Promise<T>): Promise<T> {
  const surroundings = { clock: systemClock, random: Math.random, log: createLog('recover') };
  const closers: (() => Promise<void> | void)[] = [];
  try {
    const stores = new Map<string, ChunkStore>();
    for (const dir of dirs) {
      const disk = await openDisk(dir, { readOnly: true });
      closers.unshift(() => disk.close());
      const onFailure = (error: Error): void => surroundings.log.error({ dir }, error.message);
      const store = await openStore({ ...surroundings, disk, readOnly: true, onFailure });
      closers.unshift(() => store.close());
      if (!stores.has(store.id)) stores.set(store.id, store);
    }
    const clusters = new Set([...stores.values()].flatMap((store) => ownerOf(store)?.cluster || []));
    if (clusters.size > 1) {
      throw new AshlarError('invalid', `these directories belong to ${clusters.size} clusters; give those of one`);
    }
    return await use(findVolumes([...stores.values()]));
  } finally {
    for (const close of closers) await close();
  }
}
