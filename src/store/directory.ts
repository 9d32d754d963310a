// Decides what the directories hold, and formats empty ones.
import { AshlarError } from '../base/errors.js';
import { mark } from '../base/marks.js';
import { type Random, randomId } from '../base/random.js';
import type { Disk } from './disk.js';
import { checkGeometry, defaultGeometry, type Geometry } from './geometry.js';
import type { Io } from './io.js';
import { blankJournal, JOURNAL_NAME, journalSectors } from './journal-file.js';
import { listFiles, onEach, openCopies, removeFiles, syncNames } from './stable-file.js';
import { newest, type Root, saltOf, SUPERBLOCK_NAMES, Superblocks } from './superblock.js';

/** While this file exists, nobody has been told the store's id, so the directory may be formatted again. */
const FORMATTING = 'ashlar-formatting';
const OURS = /^(superblock-[abc]|journal|(data|tables)-\d+|(catalog-\d+|pages)-[ab]|ashlar-formatting)$/;

export interface Directories {
  disks: Disk[];
  superblocks: Superblocks[];
  root: Root;
}

interface Survey {
  disk: Disk;
  names: string[];
  blank: boolean;
  superblocks: Superblocks | undefined;
}

async function survey(io: Io, disk: Disk): Promise<Survey> {
  const names = (await listFiles(io, disk)).filter((name) => name !== 'lost+found');
  const blank = names.length === 0 || names.includes(FORMATTING);
  const marked = !blank && names.some((name) => SUPERBLOCK_NAMES.includes(name));
  const superblocks = marked ? await Superblocks.open(io, disk) : undefined;
  const foreign = names.find((name) => !OURS.test(name));
  if (foreign !== undefined && !superblocks?.root) {
    throw new AshlarError(
      'invalid',
      `${disk.path} is not empty (it holds ${JSON.stringify(foreign)}) and is not a chunk store: ` +
        'give an empty directory',
    );
  }
  return { disk, names, blank, superblocks };
}

export async function openDirectories(
  io: Io,
  disks: Disk[],
  random: Random,
  geometry: Partial<Geometry> | undefined,
): Promise<Directories> {
  const surveys: Survey[] = [];
  for (const disk of disks) surveys.push(await survey(io, disk));
  const paths = disks.map(({ path }) => path).join(' and ');
  const root = newest(surveys.map(({ superblocks }) => superblocks?.root));
  if (!root) {
    if (surveys.some(({ blank }) => !blank)) {
      throw new AshlarError(
        'data-loss',
        `every superblock in ${paths} is damaged or missing, so whose data it holds is unknown: ` +
          'empty the directory to start a new chunk server there',
      );
    }
    if (io.options.readOnly) throw new AshlarError('not-found', `there is no chunk store in ${paths}`);
    return format(io, surveys, random, geometry);
  }
  if (surveys.some(({ superblocks }) => superblocks?.root && superblocks.root.family !== root.family)) {
    throw new AshlarError(
      'invalid',
      `${paths} hold different stores: pair a store with its copy or an empty directory`,
    );
  }

  const result: Directories = { disks: [], superblocks: [], root };
  for (const { disk, names, blank, superblocks } of surveys) {
    // A crash leaves one of a pair at most one superblock behind. One that missed more holds old blocks whose
    // checksums are good, so nothing in it can be used.
    const sequence = superblocks?.root?.sequence ?? Infinity;
    const useless = blank || sequence < Math.max(root.aloneAt, root.sequence - 1);
    if (useless && io.options.readOnly) continue;
    if (useless) {
      io.options.log.warn({ path: disk.path }, 'directory is empty or out of date; a scrub fills it from its pair');
      await clear(io, disk, names);
      await removeFiles(io, disk, [FORMATTING]);
    }
    result.disks.push(disk);
    result.superblocks.push(superblocks ?? (await Superblocks.open(io, disk)));
  }
  if (!io.options.readOnly) {
    await Promise.all(result.superblocks.map((superblocks) => superblocks.settle(root)));
    await syncNames(io, disks);
  }
  return result;
}

/** Leaves the superblocks, which are what marks a directory as out of date until the rest is gone for certain. */
async function clear(io: Io, disk: Disk, names: string[]): Promise<void> {
  const doomed = names.filter((name) => OURS.test(name) && name !== FORMATTING && !SUPERBLOCK_NAMES.includes(name));
  if (names.includes(FORMATTING)) doomed.push(...SUPERBLOCK_NAMES);
  if (doomed.length === 0) return;
  await removeFiles(io, disk, doomed);
  await syncNames(io, [disk]);
}

async function format(io: Io, surveys: Survey[], random: Random, chosen?: Partial<Geometry>): Promise<Directories> {
  const disks = surveys.map(({ disk }) => disk);
  const spaces = await Promise.all(disks.map((disk) => io.retry(() => disk.space())));
  const geometry = { ...defaultGeometry(Math.min(...spaces.map(({ totalBytes }) => totalBytes))), ...chosen };
  checkGeometry(geometry);
  const root: Root = {
    sequence: 1,
    family: randomId(random),
    id: randomId(random),
    owner: '',
    geometry,
    aloneAt: 0,
    journalStart: journalSectors(geometry),
    catalogs: [],
    checkpointAt: 0,
    slots: { end: 0, usedBytes: 0 },
  };

  if (surveys.some(({ names }) => names.length > 0)) mark('store.format-restarted');
  await onEach(await openCopies(io, disks, FORMATTING), (file) => file.close());
  await syncNames(io, disks);
  for (const { disk, names } of surveys) await clear(io, disk, names);
  const journal = await openCopies(io, disks, JOURNAL_NAME);
  await blankJournal(journal, saltOf(root), 0, journalSectors(geometry));
  await onEach(journal, (file) => file.close());
  const superblocks = await Promise.all(disks.map((disk) => Superblocks.open(io, disk)));
  await Promise.all(superblocks.map((each) => each.write(root)));
  await syncNames(io, disks);
  for (const disk of disks) await removeFiles(io, disk, [FORMATTING]);
  await syncNames(io, disks);
  return { disks, superblocks, root };
}
