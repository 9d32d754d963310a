import type { ChunkStore } from '../../store/api.js';

const MAX_PAGES = 8192;

/** A page of tuples in memory, with every change made so far. */
export interface Page {
  readonly number: number;
  /** The map of its chunk's pages. */
  readonly home: Map<number, Page>;
  /** Undefined while it loads, or if it is damaged. */
  bytes: Buffer | undefined;
  loading: Promise<void> | undefined;
  /** The server's count of changes when it last changed. */
  changedAt: number;
  /** For each block, how often its bytes have been replaced. */
  readonly rewrites: number[];
  /** The requests that are using it. */
  users: number;
}

/** A server's pages: which stay in memory, and how many of the changes to them are durable. */
export class Pages {
  private readonly oldestFirst = new Set<Page>();
  private changes = 0;
  private durable = 0;
  /** The last change to any page that has left memory. */
  private evictedAt = 0;

  constructor(private readonly store: ChunkStore) {}

  /** A new page, which its first user must load. */
  add(home: Map<number, Page>, number: number): Page {
    for (const page of this.oldestFirst) {
      if (this.oldestFirst.size < MAX_PAGES) break;
      if (page.users > 0) continue;
      this.oldestFirst.delete(page);
      page.home.delete(page.number);
      this.evictedAt = Math.max(this.evictedAt, page.changedAt);
    }
    const page = {
      number,
      home,
      bytes: undefined,
      loading: undefined,
      changedAt: this.evictedAt,
      rewrites: [],
      users: 0,
    };
    this.oldestFirst.add(page);
    home.set(number, page);
    return page;
  }

  /** Numbers the changes that have been made to the store since the last call. */
  changed(): number {
    return ++this.changes;
  }

  whenDurable(change: number, action: () => void): void {
    if (change <= this.durable) return action();
    const { changes } = this;
    this.store.whenDurable(() => {
      this.durable = changes;
      action();
    });
  }
}
