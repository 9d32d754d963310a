// The pages of the chunks' maps, twice in each directory. A page is never changed there: it is written anew elsewhere.
import { crc32 } from '@node-rs/crc32';
import { alignedBuffer } from '../base/buffers.js';
import { AshlarError } from '../base/errors.js';
import { BLOCK, roundUp } from '../base/geometry.js';
import { mark } from '../base/marks.js';
import type { Disk, Piece } from './disk.js';
import { runsOf } from './geometry.js';
import type { Io } from './io.js';
import type { Home } from './page.js';
import { type Copies, onEach, openUncached, type StableFile, syncNames } from './stable-file.js';

const NAMES = ['pages-a', 'pages-b'];
const LONGEST_RUN = 256;

const blocksOf = ({ first, second, length }: Home): number[] => (length > BLOCK ? [first, second] : [first]);
const blockOf = (image: Buffer, n: number): Buffer => image.subarray(n * BLOCK, (n + 1) * BLOCK);
const isSound = (image: Buffer, home: Home): boolean => crc32(image) === home.checksum;
const roomFor = ({ length }: Home): Buffer => Buffer.allocUnsafe(roundUp(length, BLOCK));

/** A block is in use while a generation of the catalog that mentions it exists. An image is a page in whole blocks. */
export class PageFile {
  /** For each block, the newest generation that mentions it. */
  private readonly mentions: number[] = [];
  /** The lowest is last. */
  private free: number[] = [];
  private readonly unwritten = new Map<number, Buffer>();

  private constructor(private readonly copies: Copies) {}

  static async open(io: Io, disks: readonly Disk[]): Promise<PageFile> {
    const copies = await openUncached(io, disks, ...NAMES);
    if (!io.options.readOnly) await syncNames(io, disks);
    return new PageFile(copies);
  }

  get path(): string {
    return this.copies[0]!.path;
  }

  get usedBytes(): number {
    return (this.mentions.length - this.free.length) * BLOCK;
  }

  mention({ first, second, length }: Home, generation: number): void {
    const { mentions } = this;
    while (mentions.length <= Math.max(first, second)) mentions.push(0);
    mentions[first] = generation;
    if (length > BLOCK) mentions[second] = generation;
  }

  /** Frees the blocks that only generations before `oldest` mention. */
  reclaim(oldest: number): void {
    this.free = [];
    for (let block = this.mentions.length - 1; block >= 0; block--) {
      if (this.mentions[block]! < oldest) this.free.push(block);
    }
  }

  /** Finds a home for an image, of which `length` bytes count. It is durable after `flush`. */
  add(image: Buffer, length: number): Home {
    const place = (n: number): number => {
      const block = this.free.pop() ?? this.mentions.push(0) - 1;
      this.unwritten.set(block, blockOf(image, n));
      return block;
    };
    return { first: place(0), second: length > BLOCK ? place(1) : 0, length, checksum: crc32(image) };
  }

  async flush(): Promise<void> {
    if (this.unwritten.size === 0) return;
    const pieces = runsOf(this.unwritten.keys(), LONGEST_RUN).map((run): Piece => ({
      data: run.map((block) => this.unwritten.get(block)!),
      position: run[0]! * BLOCK,
    }));
    this.unwritten.clear();
    await onEach(this.copies, async (copy) => {
      await copy.scatter(pieces);
      await copy.sync();
    });
  }

  /** Holds up the event loop. Undefined if no copy gives the image at the first try. */
  readNow(home: Home): Buffer | undefined {
    const image = roomFor(home);
    const gives = (copy: StableFile): boolean =>
      blocksOf(home).every((block, n) => copy.readNow(blockOf(image, n), block * BLOCK)) && isSound(image, home);
    return this.copies.some(gives) ? image : undefined;
  }

  /** Undefined if it is damaged in every copy. */
  async read(home: Home): Promise<Buffer | undefined> {
    const image = roomFor(home);
    let readable = false;
    for (const copy of this.copies) {
      const read = await Promise.all(blocksOf(home).map((block, n) => copy.read(blockOf(image, n), block * BLOCK)));
      if (isSound(image, home)) return image;
      readable ||= !read.includes(false);
    }
    if (readable) return undefined;
    throw new AshlarError('unavailable', `cannot read ${this.path} or any copy of it: check the disk`);
  }

  /** As `read` for each, but from every copy and past the page cache. It may `mend` the copies that it finds bad. */
  async check(homes: readonly Home[], mend: boolean): Promise<(Buffer | undefined)[]> {
    const runs = runsOf(new Set(homes.flatMap(blocksOf)), LONGEST_RUN);
    const found = await Promise.all(this.copies.map((copy) => readRuns(copy, runs)));
    const images: (Buffer | undefined)[] = [];
    for (const home of homes) {
      const versions = found.map((blocks) => joined(blocksOf(home).map((block) => blocks.get(block)!)));
      const sound = versions.map((image) => isSound(image, home));
      // One bad sector fails a long read, but must not cost its neighbours.
      const image = versions[sound.indexOf(true)] ?? (await this.read(home));
      images.push(image);
      if (!image || !mend || !sound.includes(false)) continue;
      mark('store.page-mended');
      const bad = this.copies.filter((_, n) => !sound[n]);
      for (const [n, block] of blocksOf(home).entries()) {
        await onEach(bad, (copy) => copy.writeThrough(blockOf(image, n), block * BLOCK));
      }
    }
    return images;
  }
}

const joined = (parts: Buffer[]): Buffer => (parts.length === 1 ? parts[0]! : Buffer.concat(parts));

async function readRuns(copy: StableFile, runs: number[][]): Promise<Map<number, Buffer>> {
  const blocks = new Map<number, Buffer>();
  for (const run of runs) {
    const bytes = alignedBuffer(run.length * BLOCK);
    await copy.read(bytes, run[0]! * BLOCK, true);
    run.forEach((block, n) => blocks.set(block, blockOf(bytes, n)));
  }
  return blocks;
}
