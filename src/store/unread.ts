import { blankPage } from './extent.js';
import { ENTRY_BYTES, type Home, Page, PAGE_EXTENTS } from './page.js';

/** Entries in the catalog's form, from the `first` of a page on. */
export interface Patch {
  first: number;
  entries: Buffer;
}

function apply(page: Page, { first, entries }: Patch): void {
  page.loadRun(first, entries.length / ENTRY_BYTES, new DataView(entries.buffer, entries.byteOffset, entries.length));
}

/** A page of a map as the catalog gives it, whose slots nobody has counted yet. Once the store is open it is fixed. */
export class Unread {
  /** What has changed since `base`, oldest first. */
  patches: Patch[] | undefined;

  /** A number stands for holes with that stamp. */
  constructor(public base: Home | Page | number) {}

  /** Where its base has to be read from, if anywhere. */
  get home(): Home | undefined {
    return typeof this.base === 'number' || this.base instanceof Page ? undefined : this.base;
  }

  /** The entries are copied. */
  patch(first: number, entries: Buffer): void {
    const patch = { first, entries: Buffer.from(entries) };
    // As a page, all of them take half the memory.
    if (entries.length === PAGE_EXTENTS * ENTRY_BYTES) [this.base, this.patches] = [new Page(), undefined];
    if (this.base instanceof Page) apply(this.base, patch);
    else (this.patches ??= []).push(patch);
  }

  /** `image` is what lies at its `home`. If that is lost, only the patches are left. */
  build(image: Buffer | undefined): Page {
    const { base, home, patches } = this;
    if (base instanceof Page) return base;
    const page = home && image ? new Page(image.subarray(0, home.length)) : blankPage(home ? 0 : (base as number));
    for (const patch of patches ?? []) apply(page, patch);
    if (image && !patches) page.home = home;
    return page;
  }
}
