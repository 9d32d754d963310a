import { borrow, giveBack } from '../base/buffers.js';
import { BLOCK, MiB, roundUp } from '../base/geometry.js';
import type { Aio, Span } from './aio.js';
import type { Piece } from './disk.js';

/** How much is copied to aligned memory, and then written, at a time. */
const WINDOW_BYTES = MiB;

/** A direct write that lengthens its file holds up those behind it until it ends, so only the first is left to do that. */
function furthestFirst(pieces: readonly Piece[]): Piece[] {
  const furthest = pieces.reduce((best, piece, i) => (piece.position > pieces[best]!.position ? i : best), 0);
  return [...pieces.slice(furthest), ...pieces.slice(0, furthest)];
}

/** Copies as many pieces as fit, from the `first` on. */
function fill(window: Buffer, pieces: readonly Piece[], first: number): Span[] {
  const spans: Span[] = [];
  for (let at = 0, next = first; next < pieces.length; next++) {
    const { data, position } = pieces[next]!;
    let length = 0;
    for (const part of data) length += part.length;
    if (at + length > window.length) break;
    spans.push({ at, length, position });
    for (const part of data) {
      window.set(part, at);
      at += part.length;
    }
    at = roundUp(at, BLOCK);
  }
  return spans;
}

/** Writes pieces through the kernel's asynchronous I/O, and returns those that it did not write whole. */
export async function scatter(aio: Aio, fd: number, given: readonly Piece[]): Promise<Piece[]> {
  const pieces = furthestFirst(given);
  const left = new Set<number>();
  const window = borrow(WINDOW_BYTES);
  for (let next = 0; next < pieces.length;) {
    const spans = fill(window, pieces, next);
    if (spans.length === 0) left.add(pieces[next++]!.position);
    for (const position of await aio.write(fd, window, spans)) left.add(position);
    next += spans.length;
  }
  giveBack(window);
  return left.size > 0 ? pieces.filter(({ position }) => left.has(position)) : [];
}
