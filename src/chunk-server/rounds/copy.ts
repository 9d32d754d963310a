import { BLOCK } from '../../base/geometry.js';
import { mark } from '../../base/marks.js';
import { blocksOf, stretches } from '../../protocol/rounds/blocks.js';
import { Claims } from '../../protocol/rounds/claims.js';
import { join, readTuple, writeTuple } from '../../protocol/rounds/encoding.js';
import { PEER, type Answer, type Ask } from '../../protocol/rounds/messages.js';
import { isSame, merge, type Tuple } from '../../protocol/rounds/tuple.js';
import type { ChunkStore, Range } from '../../store/api.js';
import type { StoredReplica } from '../replicas.js';
import type { Page, Pages } from './pages.js';
import { markUnknown, PAGE_TUPLES, pageOf, placeInPage, touched, writeTogether, type Write } from './stored.js';

export interface CopyOptions {
  store: ChunkStore;
  pages: Pages;
  changed(copy: Copy, blocks: number[]): void;
  /** The range is in the chunk as stored, so it may be a page. */
  damaged(copy: Copy, range: Range): void;
}

/** A tuple to store. `bytes` replace the block's: `unknown` if every replica has lost them. */
export interface Update {
  block: number;
  tuple: Tuple;
  bytes?: Buffer | 'zero' | 'unknown';
}

/** One chunk's tuples and blocks on this server, for as long as its replica does not start afresh. */
export class Copy {
  /** For each page that is lost, the epoch in which that was noticed. Its blocks count toward no quorum. */
  readonly lostPages = new Map<number, number>();
  readonly chunkBytes: number;
  private readonly joins: number;
  private readonly cached = new Map<number, Page>();
  private readonly claims = new Claims();
  /** An answer in an epoch waits until the note of that epoch is durable. */
  private noted = { epoch: 0, at: 0 };

  constructor(
    private readonly options: CopyOptions,
    readonly replica: StoredReplica,
  ) {
    this.joins = replica.joins;
    this.chunkBytes = replica.note!.chunkBytes;
  }

  get current(): boolean {
    return this.replica.joins === this.joins && this.replica.note !== undefined;
  }

  admits(epoch: number, generation: number): boolean {
    const { replica } = this;
    return (
      this.current &&
      (generation === PEER ? replica.open && replica.epoch === epoch : replica.admits(epoch, generation))
    );
  }

  touched(range: Range = { offset: 0, length: this.chunkBytes }): Promise<Range[]> {
    return touched(this.options.store, this.replica.chunk, this.chunkBytes, range);
  }

  blocksIn(page: number): number[] {
    const offset = page * PAGE_TUPLES * BLOCK;
    return blocksOf({ offset, length: Math.min(PAGE_TUPLES * BLOCK, this.chunkBytes - offset) });
  }

  /** Merges, and answers once all that the answers tell is durable. Undefined if the epoch has ended. */
  exchange(epoch: number, generation: number, asks: Ask[]): Promise<Answer[] | undefined> {
    return this.using(asks, async (used) => {
      if (!this.admits(epoch, generation)) return undefined;
      const updates: Update[] = [];
      const answers = asks.map((ask) => this.answer(ask, generation, updates));
      this.store(updates);
      for (let reads; (reads = answers.filter((answer, i) => lacksData(asks[i]!, answer))).length > 0;) {
        await Promise.all(stretches(reads).map((stretch) => this.read(stretch)));
        if (!this.admits(epoch, generation)) return undefined;
      }
      const { pages } = this.options;
      if (this.noted.epoch !== epoch) this.noted = { epoch, at: pages.changed() };
      const change = used.reduce((last, page) => Math.max(last, page.changedAt), this.noted.at);
      return new Promise((resolve) => pages.whenDurable(change, () => resolve(answers)));
    });
  }

  /**
   * Merges what other replicas hold, and takes their bytes even for a value that it has. Only updates that are
   * `witnessed` by a majority can replace a lost page. Returns whether it did.
   */
  restore(epoch: number, updates: Update[], witnessed: boolean): Promise<boolean> {
    return this.using(updates, (used) => {
      if (!this.admits(epoch, PEER)) return false;
      const lost = used.filter(({ bytes }) => !bytes);
      const replaceable = ({ number }: Page): boolean =>
        witnessed &&
        this.lostPages.get(number)! < epoch &&
        this.blocksIn(number).every((block) => updates.some((update) => update.block === block && update.bytes));
      if (!lost.every(replaceable)) return false;
      const merged = updates.map(({ block, tuple, bytes }): Update => {
        const held = this.tupleOf(block);
        const next = held ? merge(held, tuple) : tuple;
        const keeps =
          !isSame(next.value, tuple.value) || (bytes === 'unknown' && held && isSame(held.value, tuple.value));
        return { block, tuple: next, bytes: keeps ? undefined : bytes };
      });
      for (const page of lost) {
        mark('rounds.page-restored');
        page.bytes = Buffer.alloc(BLOCK);
        this.lostPages.delete(page.number);
      }
      this.store(merged);
      return true;
    });
  }

  /** For a page that is damaged on the disk: writes it again if it is in memory, and else notes that it is lost. */
  rewritePage(number: number): Promise<void> {
    const block = number * PAGE_TUPLES;
    return this.using([{ block }], () => {
      const tuple = this.tupleOf(block);
      if (tuple && this.current) this.store([{ block, tuple }]);
    });
  }

  private tupleOf(block: number): Tuple | undefined {
    const { bytes } = this.cached.get(pageOf(block))!;
    return bytes && readTuple(bytes, placeInPage(block));
  }

  private answer(ask: Ask, generation: number, updates: Update[]): Answer {
    const { block } = ask;
    const refusal = (status: Answer['status']): Answer => ({ block, status, tuple: undefined, data: undefined });
    const held = this.tupleOf(block);
    if (!held) return refusal('unknown');
    const waits = generation !== PEER && this.claims.press(block, generation, ask.waits);
    const tuple = ask.tuple ? merge(held, ask.tuple) : held;
    const bytes = isSame(tuple.value, held.value) ? undefined : tuple.value.zero ? 'zero' : (ask.data ?? 'lacks');
    if (ask.room !== 'forced') {
      const { store } = this.options;
      const fits = (offset: number): boolean => store.hasRoom(this.replica.chunk, offset, BLOCK);
      const grows = ask.room === 'needed' || (bytes !== undefined && bytes !== 'zero');
      if ((grows && !fits(block * BLOCK)) || (tuple !== held && !fits(this.offsetOf(pageOf(block)))))
        return refusal('full');
    }
    if (bytes === 'lacks') return refusal('lacks');
    if (tuple !== held) updates.push({ block, tuple, bytes });
    return { block, status: waits ? 'wait' : 'held', tuple, data: undefined };
  }

  /** A block's bytes and its tuple change together. */
  private store(updates: Update[]): void {
    if (updates.length === 0) return;
    const { store, pages } = this.options;
    const { chunk } = this.replica;
    const changed = new Set<Page>();
    for (const { block, tuple, bytes } of updates) {
      const page = this.cached.get(pageOf(block))!;
      writeTuple(tuple, page.bytes!, placeInPage(block));
      changed.add(page);
      if (bytes) page.rewrites[block % PAGE_TUPLES] = this.rewritesOf(block) + 1;
      if (bytes === 'unknown') markUnknown(store, chunk, block);
    }
    const writes: Write[] = [];
    const add = (stretch: { block: number }[], data: Buffer | undefined): number =>
      writes.push({ offset: stretch[0]!.block * BLOCK, length: stretch.length * BLOCK, data });
    for (const stretch of stretches(updates.filter(({ bytes }) => bytes === 'zero'))) add(stretch, undefined);
    for (const stretch of stretches(updates.filter(({ bytes }) => typeof bytes === 'object'))) {
      add(stretch, join(stretch.map(({ bytes }) => bytes as Buffer)));
    }
    const stored = [...changed].map(({ number, bytes }) => ({ block: this.offsetOf(number) / BLOCK, bytes: bytes! }));
    for (const stretch of stretches(stored)) add(stretch, Buffer.concat(stretch.map(({ bytes }) => bytes)));
    writeTogether(store, chunk, writes);
    const change = pages.changed();
    for (const page of changed) page.changedAt = change;
    this.options.changed(
      this,
      updates.map(({ block }) => block),
    );
  }

  /** Gives answers for consecutive blocks their bytes. One whose block changed meanwhile gets the new tuple instead. */
  private async read(answers: Answer[]): Promise<void> {
    const before = answers.map(({ block }) => this.rewritesOf(block));
    for (const answer of answers) answer.tuple = this.tupleOf(answer.block);
    const range = { offset: answers[0]!.block * BLOCK, length: answers.length * BLOCK };
    const data = await this.options.store.read(this.replica.chunk, range.offset, range.length);
    if (!data && answers.length > 1) return void (await Promise.all(answers.map((answer) => this.read([answer]))));
    answers.forEach((answer, i) => {
      if (this.rewritesOf(answer.block) !== before[i]) {
        answer.tuple = this.tupleOf(answer.block);
      } else if (data) {
        answer.data = data.subarray(i * BLOCK, (i + 1) * BLOCK);
      } else {
        answer.status = 'unknown';
        if (this.current) this.options.damaged(this, range);
      }
    });
  }

  private rewritesOf(block: number): number {
    return this.cached.get(pageOf(block))!.rewrites[block % PAGE_TUPLES] ?? 0;
  }

  private offsetOf(page: number): number {
    return this.chunkBytes + page * BLOCK;
  }

  /** Keeps the blocks' pages in memory while `action` runs. */
  private async using<T>(blocks: readonly { block: number }[], action: (used: Page[]) => T | Promise<T>): Promise<T> {
    const used: Page[] = [];
    for (const { block } of blocks) {
      const number = pageOf(block);
      if (used.at(-1)?.number === number) continue;
      const page = this.cached.get(number) ?? this.load(number);
      page.users++;
      used.push(page);
    }
    for (const { loading } of used) if (loading) await loading;
    const result = await action(used);
    for (const page of used) page.users--;
    return result;
  }

  private load(number: number): Page {
    const { store, pages } = this.options;
    const page = pages.add(this.cached, number);
    if (this.lostPages.has(number)) return page;
    page.loading = store.read(this.replica.chunk, this.offsetOf(number), BLOCK).then((bytes) => {
      page.loading = undefined;
      // A copy, since what the store returns may be a slice of a far larger buffer.
      if (bytes) bytes.copy((page.bytes = Buffer.allocUnsafeSlow(BLOCK)));
      if (bytes || !this.current) return;
      mark('rounds.page-lost');
      this.lostPages.set(number, this.replica.epoch);
      this.options.damaged(this, { offset: this.offsetOf(number), length: BLOCK });
    });
    return page;
  }
}

function lacksData(ask: Ask, { status, tuple, data }: Answer): boolean {
  if (!ask.wantsData || !tuple || data || status === 'unknown' || tuple.value.zero) return false;
  return !ask.tuple || !isSame(ask.tuple.value, tuple.value);
}
