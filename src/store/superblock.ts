import { crc32 } from 'node:zlib';
import { AshlarError } from '../base/errors.js';
import { BLOCK } from '../base/geometry.js';
import { mark } from '../base/marks.js';
import type { Disk } from './disk.js';
import { FORMAT_VERSION, type Geometry } from './geometry.js';
import type { Io } from './io.js';
import { type Copies, onEach, openCopies } from './stable-file.js';

export const SUPERBLOCK_NAMES = ['superblock-a', 'superblock-b', 'superblock-c'];
const MAGIC = Buffer.from('ASHLARCS');
const HEADER_BYTES = 20;
export const MAX_OWNER_BYTES = 2048;

/** What a superblock says. Writing one is what commits a checkpoint. */
export interface Root {
  /** Counts superblock writes. */
  sequence: number;
  /** Fixed at formatting: ties paired directories together, and seeds the checksums of journal and catalog. */
  family: string;
  id: string;
  owner: string;
  geometry: Geometry;
  /** The last sequence written without a paired directory. */
  aloneAt: number;
  /** The sector position where replay begins. */
  journalStart: number;
  /** Oldest first. There are two while a compaction is under way. */
  catalogs: { generation: number; length: number }[];
  /** Where the last checkpoint's frames begin in the newest catalog. */
  checkpointAt: number;
  /** That of the next checkpoint; see `Deferred`. None means 0. */
  turn?: number;
  /** What `Slots` starts from, before any map is read. A root of format 1 has none. */
  slots?: { end: number; usedBytes: number };
}

export const saltOf = (root: Root): number => crc32(root.family);

function encodeRoot(root: Root): Buffer {
  const block = Buffer.alloc(BLOCK);
  MAGIC.copy(block);
  const length = block.write(JSON.stringify(root), HEADER_BYTES);
  block.writeUInt32LE(root.slots ? FORMAT_VERSION : 1, 12);
  block.writeUInt32LE(length, 16);
  block.writeUInt32LE(crc32(block.subarray(12, HEADER_BYTES + length)), 8);
  return block;
}

function decodeRoot(block: Buffer, path: string): Root | undefined {
  const end = HEADER_BYTES + block.readUInt32LE(16);
  if (!block.subarray(0, 8).equals(MAGIC) || block.readUInt32LE(8) !== crc32(block.subarray(12, end))) return undefined;
  const version = block.readUInt32LE(12);
  if (version > FORMAT_VERSION) {
    throw new AshlarError(
      'invalid',
      `the store in ${path} has format version ${version}, and this release reads up to ${FORMAT_VERSION}: ` +
        'run the newer release that wrote it',
    );
  }
  return JSON.parse(block.toString('utf8', HEADER_BYTES, end)) as Root;
}

/** One directory's superblocks. They are overwritten one after another, so a crash can tear at most one. */
export class Superblocks {
  private constructor(
    private readonly files: Copies,
    private readonly found: { block: Buffer; root: Root | undefined }[],
  ) {}

  static async open(io: Io, disk: Disk): Promise<Superblocks> {
    const files = await openCopies(io, [disk], ...SUPERBLOCK_NAMES);
    const found = await Promise.all(
      files.map(async (file) => {
        const block = Buffer.alloc(BLOCK);
        const readable = await file.read(block, 0, true);
        return { block, readable, root: decodeRoot(block, disk.path) };
      }),
    );
    if (found.every(({ root }) => !root) && found.some(({ readable }) => !readable)) {
      throw new AshlarError('unavailable', `cannot read the superblocks in ${disk.path}: check the disk`);
    }
    return new Superblocks(files, found);
  }

  /** The newest one found on opening. */
  get root(): Root | undefined {
    return newest(this.found.map(({ root }) => root));
  }

  /** Makes every copy durably say `root`, before anything is built on it. */
  async settle(root: Root): Promise<void> {
    // What was read may be only in the page cache. Writing the same bytes again cannot tear a good copy.
    const good = this.files.filter((_, i) => this.found[i]!.root);
    await onEach(good, (file) => file.writeThrough(this.found[this.files.indexOf(file)]!.block, 0));
    const behind = good.filter((file) => this.found[this.files.indexOf(file)]!.root!.sequence !== root.sequence);
    const bad = this.files.filter((file) => !good.includes(file));
    if (bad.length + behind.length > 0) mark('store.superblock-repaired');
    await this.write(root, [...bad, ...behind]);
  }

  async write(root: Root, files = this.files): Promise<void> {
    const block = encodeRoot(root);
    for (const file of files) await file.writeThrough(block, 0);
  }
}

export const newest = (roots: (Root | undefined)[]): Root | undefined =>
  roots.reduce((best, root) => (root && (!best || root.sequence > best.sequence) ? root : best), undefined);
