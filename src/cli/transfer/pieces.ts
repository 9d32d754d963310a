import { BLOCK, MiB } from '../../base/geometry.js';

export interface Piece {
  offset: number;
  data: Buffer;
}

export const PIECE_BYTES = MiB;
export const ZEROS = Buffer.alloc(PIECE_BYTES);
/** Requests in flight. It bounds the memory at both ends of a tunnel too. */
const WINDOW = 16;

/** A range, cut where a gateway would cut it. */
export function* cut(start: number, end: number): Generator<[offset: number, length: number]> {
  for (let offset = start, length; offset < end; offset += length) {
    length = Math.min(end - offset, PIECE_BYTES - (offset % PIECE_BYTES));
    yield [offset, length];
  }
}

/** What is left of a piece without its blocks of zeros. */
export function* withoutZeros({ offset, data }: Piece): Generator<Piece> {
  const isZero = (at: number): boolean => {
    const length = Math.min(BLOCK, data.length - at);
    return data.compare(ZEROS, 0, length, at, at + length) === 0;
  };
  for (let at = 0; at < data.length; at += BLOCK) {
    const start = at;
    while (at < data.length && !isZero(at)) at += BLOCK;
    if (at > start) yield { offset: offset + start, data: data.subarray(start, at) };
  }
}

/** Starts `work` on several items at once, and yields the results in order. */
export async function* overlapped<T, R>(items: AsyncIterable<T>, work: (item: T) => Promise<R>): AsyncGenerator<R> {
  const started: Promise<R>[] = [];
  for await (const item of items) {
    started.push(work(item));
    // It is reported when its turn comes.
    started.at(-1)!.catch(() => {});
    if (started.length === WINDOW) yield await started.shift()!;
  }
  for (const result of started) yield await result;
}
