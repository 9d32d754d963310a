import { MiB, type ChunkId } from '../base/geometry.js';
import type { Mirror } from '../protocol/mirror/messages.js';
import type { ChunkStore, Range } from '../store/api.js';
import type { Peer } from './store-effects.js';

const MAX_READING_BYTES = 64 * MiB;
const PULL_BYTES = MiB;
/** Keeps a reply under the frame limit. Whatever lies past these is reported as allocated. */
const MAX_MAPPED_RANGES = 16384;

export interface AnswerOptions {
  store: ChunkStore;
  leased: () => boolean;
  /** Whether hosts are using this server. */
  busy: () => boolean;
  damaged: (chunk: ChunkId, range: Range) => void;
}

/** Answers the requests that need the store's content. A store that has failed leaves them unanswered. */
export class Answers {
  private readingBytes = 0;

  constructor(private readonly options: AnswerOptions) {}

  readonly answer = (to: Peer, message: Mirror<'read' | 'map' | 'pull'>): void => {
    const { chunk, epoch, request } = message;
    if (this.readingBytes > MAX_READING_BYTES)
      return to.send({ type: 'refused', chunk, epoch, request, reason: 'busy' });
    if (message.type === 'read') return this.read(to, message);
    const work = message.type === 'map' ? this.map(to, message) : this.pull(to, message);
    this.readingBytes += PULL_BYTES;
    const done = (): void => void (this.readingBytes -= PULL_BYTES);
    work.then(done, done);
  };

  private read(to: Peer, { chunk, epoch, request, offset, length }: Mirror<'read'>): void {
    const { store } = this.options;
    const leased = this.options.leased();
    const found = store.readQuickly(chunk, offset, length);
    if (!(found instanceof Promise)) return to.send({ type: 'data', chunk, epoch, request, leased, data: found });
    const stillHeld = this.watch(chunk);
    this.readingBytes += length;
    found.then(
      (data) => {
        this.readingBytes -= length;
        if (!stillHeld()) return;
        if (data) return to.send({ type: 'data', chunk, epoch, request, leased, data });
        to.send({ type: 'refused', chunk, epoch, request, reason: 'unknown' });
        this.options.damaged(chunk, { offset, length });
      },
      () => (this.readingBytes -= length),
    );
  }

  private async map(to: Peer, { chunk, epoch, request, offset, length }: Mirror<'map'>): Promise<void> {
    const leased = this.options.leased();
    const stillHeld = this.watch(chunk);
    const ranges = await this.options.store.allocated(chunk, { offset, length });
    const [rest] = ranges.splice(MAX_MAPPED_RANGES);
    if (rest) ranges.push({ offset: rest.offset, length: offset + length - rest.offset });
    if (stillHeld()) to.send({ type: 'mapped', chunk, epoch, request, leased, ranges });
  }

  private async pull(to: Peer, message: Mirror<'pull'>): Promise<void> {
    const { chunk, epoch, request, offset, length, since } = message;
    const stillHeld = this.watch(chunk);
    const { runs, next } = await this.options.store.changes(chunk, { offset, length }, since, PULL_BYTES);
    if (!stillHeld()) return;
    to.send({ type: 'pulled', chunk, epoch, request, next, busy: this.options.busy(), runs });
    for (const run of runs) if (run.kind === 'unknown') this.options.damaged(chunk, run);
  }

  /** A chunk that was dropped during a query may have read as zeros, even if a new copy has been begun since. */
  private watch(chunk: ChunkId): () => boolean {
    const { store } = this.options;
    const held = store.chunk(chunk);
    return () => held !== undefined && store.chunk(chunk) === held;
  }
}
