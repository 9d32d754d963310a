import type { ChunkId } from '../base/geometry.js';
import { mark } from '../base/marks.js';
import { CatalogFile, catalogNames } from './catalog-file.js';
import { type Homes, passagesOf, saveChunk, savedBytes } from './catalog-records.js';
import { Chunks } from './chunks.js';
import { Deferral } from './deferral.js';
import { isSpent } from './deferred.js';
import type { Directories } from './directory.js';
import type { Io } from './io.js';
import type { PageFile } from './page-file.js';
import type { RecordMemory } from './record-memory.js';
import { decode } from './records.js';
import { listFiles, onEach, removeFiles, syncNames } from './stable-file.js';
import { type Root, saltOf } from './superblock.js';

/**
 * What writing a page counts as in a step of compaction. Under writes that roam a large store, this trades the length
 * of the log, and so the time to open, against the pages that are written for each change.
 */
const PAGE_WEIGHT = 512;

/** What one checkpoint adds to the catalog. */
export interface Delta {
  records: Buffer[];
  /** It goes to a new generation. */
  begins: boolean;
  /** With it, the newest generation describes every chunk. */
  completes: boolean;
  /** Whether the page file was checked by then. Until it is, its blocks may be mended, and so are not used again. */
  checked: boolean;
}

/**
 * The chunks as of the last checkpoint: a log of what each checkpoint changed. It is compacted in steps. A new
 * generation takes the changes and, with each, some chunks in full; when it has them all, the older ones go.
 */
export class Catalog {
  private files: CatalogFile[] = [];
  /** The chunks that the newest generation does not describe in full yet. */
  private uncopied = new Set<ChunkId>();
  private limits = { catalog: 0, pages: 0 };
  private mustRewrite = false;
  private hasGarbage = true;
  private hasOldPages = false;

  constructor(
    private readonly io: Io,
    private readonly directories: Directories,
    readonly pages: PageFile,
  ) {}

  get root(): Root {
    return this.directories.root;
  }

  async load() {
    const chunks = new Chunks();
    const replay = { carried: [] as Buffer[], overflow: [] as Buffer[] };
    const deferrals: Deferral[] = [];
    const { catalogs, checkpointAt, turn = 0 } = this.root;
    let lost = false;
    for (const { generation, length } of catalogs) {
      const file = await this.open(generation, length);
      this.uncopied = new Set(chunks.ids());
      const isNewest = this.files.length === catalogs.length;
      const homes = this.homesIn(generation);
      const result = await file.read((kind, records, at) => {
        if (kind === 'maps') {
          for (const passage of passagesOf(records, homes)) {
            chunks.enter(passage, records);
            if (passage.drops) this.uncopied.delete(passage.id);
          }
        } else if (isNewest && kind === 'deferrals') {
          for (const record of decode(records))
            if (!isSpent(record.sequence, turn)) deferrals.push(Deferral.from(record));
        } else if (isNewest && kind !== 'deferrals' && at >= checkpointAt) {
          replay[kind].push(Buffer.from(records));
        }
      });
      if (result.flawed) mark('store.catalog-rewritten');
      this.mustRewrite ||= result.flawed;
      lost ||= result.lost;
    }
    this.pages.reclaim(catalogs[0]?.generation ?? 1);
    return { chunks, lost, deferrals, ...replay };
  }

  /** Whether it exists, whole in every copy and in this format. */
  get isSound(): boolean {
    return this.files.length > 0 && !this.mustRewrite;
  }

  /** Has the next checkpoint describe every chunk anew. */
  rewrite(): void {
    this.mustRewrite = true;
  }

  /** Describes the chunks in `unsaved`, which it empties, as they are at this moment. */
  describe(chunks: Chunks, unsaved: Set<ChunkId>, checked: boolean, memory: RecordMemory): Delta {
    const begins = this.mustRewrite || this.files.length === 0 || (checked && this.isBloated(chunks));
    if (begins) this.uncopied = new Set(chunks.ids());
    const records: Buffer[] = [];
    let bytes = 0;
    const homes = this.homesIn(this.generation + Number(begins), () => (bytes += PAGE_WEIGHT));
    const save = (id: ChunkId): void => {
      const chunk = chunks.get(id);
      if (!chunk || chunk.unsaved === 'all') this.uncopied.delete(id);
      for (const record of saveChunk(id, chunk, homes, memory)) {
        records.push(record);
        bytes += record.length;
      }
    };
    unsaved.forEach(save);
    unsaved.clear();
    // Copying at least as much as has changed keeps compaction ahead of growth.
    const most = this.mustRewrite ? Infinity : bytes + Math.max(bytes, this.root.geometry.catalogSlackBytes / 4);
    for (const id of this.uncopied) {
      if (bytes >= most) break;
      chunks.get(id)!.unsaved = 'all';
      save(id);
    }
    this.mustRewrite = false;
    return { records, begins, completes: this.uncopied.size === 0, checked };
  }

  private get generation(): number {
    return this.files.at(-1)?.generation ?? 0;
  }

  private homesIn(generation: number, onAdd?: () => void): Homes {
    return {
      mention: (home) => this.pages.mention(home, generation),
      add: (image, length) => {
        onAdd?.();
        return this.pages.add(image, length);
      },
    };
  }

  private isBloated(chunks: Chunks): boolean {
    const exceeds = (): boolean =>
      this.files[0]!.length > this.limits.catalog || (!this.hasOldPages && this.pages.usedBytes > this.limits.pages);
    if (this.files.length > 1 || !exceeds()) return false;
    const { catalog, pages } = savedBytes(chunks.all());
    const slack = this.root.geometry.catalogSlackBytes;
    this.limits = { catalog: slack + 2 * catalog, pages: slack + 2 * pages };
    return exceeds();
  }

  /** Durably extends the journal by records that it has no room for. */
  async saveOverflow(records: Buffer[]): Promise<void> {
    await this.files.at(-1)!.append('overflow', records);
    await this.writeRoot({});
  }

  /** Commits a checkpoint. `deferrals` are all that count from now on. */
  async commit(delta: Delta, carried: Buffer[], deferrals: readonly Deferral[], fields: Partial<Root>): Promise<void> {
    await this.pages.flush();
    if (delta.begins) {
      await this.open(this.generation + 1, 0);
      await syncNames(this.io, this.directories.disks);
    }
    const file = this.files.at(-1)!;
    const checkpointAt = file.length;
    await file.append('maps', delta.records);
    await file.append('carried', carried);
    // Those of earlier turns are in the catalog already, but not in a new generation.
    const { turn = 0 } = this.root;
    const unsaved = deferrals.filter((it) => delta.begins || it.turn === turn).map((it) => it.encode());
    await file.append('deferrals', unsaved);
    const obsolete = delta.completes ? this.files.splice(0, this.files.length - 1) : [];
    await this.writeRoot({ ...fields, checkpointAt });
    if (obsolete.length > 0) this.limits = { catalog: 0, pages: 0 };
    this.hasOldPages ||= obsolete.length > 0;
    if (this.hasOldPages && delta.checked) this.pages.reclaim(this.files[0]!.generation);
    this.hasOldPages &&= !delta.checked;
    for (const { copies } of obsolete) await onEach(copies, (copy) => copy.close());
    if (obsolete.length > 0 || this.hasGarbage) await this.removeGarbage();
  }

  private async open(generation: number, length: number): Promise<CatalogFile> {
    const file = await CatalogFile.open(this.io, this.directories.disks, saltOf(this.root), generation, length);
    this.files.push(file);
    return file;
  }

  private async writeRoot(fields: Partial<Root>): Promise<void> {
    const { disks, superblocks } = this.directories;
    const sequence = this.root.sequence + 1;
    const root: Root = {
      ...this.root,
      ...fields,
      sequence,
      aloneAt: disks.length === 1 ? sequence : this.root.aloneAt,
      catalogs: this.files.map(({ generation, length }) => ({ generation, length })),
    };
    await Promise.all(superblocks.map((each) => each.write(root)));
    this.directories.root = root;
  }

  private async removeGarbage(): Promise<void> {
    this.hasGarbage = false;
    const wanted = this.files.flatMap(({ generation }) => catalogNames(generation));
    for (const disk of this.directories.disks) {
      const names = await listFiles(this.io, disk);
      const garbage = names.filter((name) => /^catalog-\d+-[ab]$/.test(name) && !wanted.includes(name));
      await removeFiles(this.io, disk, garbage);
    }
  }
}
