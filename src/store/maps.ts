import { append, batches } from '../base/batches.js';
import { sleep } from '../base/clock.js';
import { AshlarError } from '../base/errors.js';
import { mark } from '../base/marks.js';
import type { Chunk, PageReader } from './chunk.js';
import type { Chunks } from './chunks.js';
import { forEachEntry } from './extent.js';
import type { Io } from './io.js';
import type { Home, Page } from './page.js';
import type { PageFile } from './page-file.js';
import type { Slots } from './slots.js';
import { Unread } from './unread.js';

/** Pages that are read together, and the rest after each such batch while the store serves. */
const BATCH = 256;
const REST_MS = 2;

/** Stops a store that had opened without reading its maps. The next opening must read them all first. */
export class MissingPage extends AshlarError {
  constructor(path: string) {
    super('unavailable', `cannot read a page of a map from ${path} or any copy of it: check the disk`);
  }
}

/** The pages with one number in one family's maps. */
type Row = [members: Chunk[], number: number];

const unreadIn = ([members, number]: Row): Unread[] =>
  members.map(({ pages }) => pages[number]).filter((page) => page instanceof Unread);

const homesIn = (row: Row): Home[] => unreadIn(row).flatMap(({ home }) => home ?? []);

/**
 * Reads the maps of a store that is already open: each page when it is first needed, and all in the background.
 *
 * A slot is shared only within a family of clones, and only at one offset. So a page is read for the whole family at
 * once, and the count of references is right for every slot that a page in memory names.
 */
export class Maps implements PageReader {
  /** Whether every page is in memory, and has been checked in every copy. */
  complete = false;
  private readonly families = new Map<number, Chunk[]>();
  /** Read from one copy only. */
  private readonly unchecked: Home[] = [];

  constructor(
    private readonly chunks: Chunks,
    private readonly file: PageFile,
    private readonly slots: Slots,
    private readonly io: Io,
  ) {
    chunks.open((chunk) => this.join(chunk));
  }

  join(chunk: Chunk): void {
    chunk.reader = this;
    if (!this.complete) append(this.families, chunk.family, chunk);
  }

  /** Without the page the store stops, so that nothing comes of the blank one that the caller gets. */
  readNow(chunk: Chunk, number: number): void {
    mark('store.page-read-on-demand');
    this.install([this.families.get(chunk.family)!, number], (home) => {
      const image = this.file.readNow(home);
      if (image) this.unchecked.push(home);
      else this.io.fail(new MissingPage(this.file.path));
      return image;
    });
  }

  /** Reads pages that will be needed, many at a time. */
  async prefetch(wanted: Iterable<[Chunk, number]>): Promise<void> {
    const rows = [...wanted].map(([chunk, number]): Row => [this.families.get(chunk.family)!, number]);
    const read = async (homes: Home[]): Promise<(Buffer | undefined)[]> => {
      for (const home of homes) this.unchecked.push(home);
      return Promise.all(homes.map((home) => this.file.read(home)));
    };
    for (const batch of batches(rows, BATCH)) await this.load(batch, read, false);
  }

  /** Reads and checks all that is left. Only a store that is not `serving` yet may go on if it resolves to false. */
  async readAll(serving: boolean): Promise<boolean> {
    const check = (homes: Home[]) => this.file.check(homes, !this.io.options.readOnly);
    let whole = true;
    for (const batch of this.batchesLeft()) {
      whole = (await this.load(batch, check, !serving)) && whole;
      if (serving) await sleep(this.io.options.clock, REST_MS);
    }
    for (const homes of batches(this.unchecked.splice(0), BATCH)) {
      if ((await check(homes)).includes(undefined)) throw new MissingPage(this.file.path);
    }
    this.families.clear();
    this.complete = true;
    return whole;
  }

  private *batchesLeft(): Generator<Row[]> {
    let [batch, weight]: [Row[], number] = [[], 0];
    for (const { pages, family } of this.chunks.all()) {
      // A chunk without pages had to be loaded too.
      for (let number = 0; number < Math.max(1, pages.length); number++) {
        const row: Row | undefined = pages[number] instanceof Unread ? [this.families.get(family)!, number] : undefined;
        if (row) batch.push(row);
        if ((weight += row ? unreadIn(row).length : Number(number === 0)) < BATCH) continue;
        yield batch;
        [batch, weight] = [[], 0];
      }
    }
    if (batch.length > 0) yield batch;
  }

  private async load(rows: Row[], read: (homes: Home[]) => Promise<(Buffer | undefined)[]>, salvage: boolean) {
    const homes = [...new Map(rows.flatMap(homesIn).map((home) => [home.first, home])).values()];
    const found = await read(homes);
    const whole = !found.includes(undefined);
    if (!whole && !salvage) throw new MissingPage(this.file.path);
    const images = new Map(homes.map((home, n) => [home.first, found[n]]));
    for (const row of rows) this.install(row, (home) => images.get(home.first));
    return whole;
  }

  private install([members, number]: Row, imageOf: (home: Home) => Buffer | undefined): void {
    const { slots } = this;
    const built = new Map<Unread | number, Page>();
    for (const { pages } of members) {
      const unread = pages[number];
      if (!(unread instanceof Unread)) continue;
      const { home } = unread;
      const key = home && !unread.patches ? home.first : unread;
      const twin = built.get(key);
      const page = (pages[number] = twin ?? unread.build(home && imageOf(home)));
      if (twin) twin.shared = true;
      else built.set(key, page);
      slots.recall(() => forEachEntry(page, (slot, count) => slot !== 0 && slots.retain(slot, count)));
    }
  }
}
