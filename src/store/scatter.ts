import { borrow, giveBack } from '../base/buffers.js';
import { BLOCK, MiB, roundUp } from '../base/geometry.js';
import type { Aio } from './aio.js';
import type { Piece } from './disk.js';

/** How much is copied to aligned memory, and then written, at a time. */
const WINDOW_BYTES = MiB;

/** A direct write that lengthens its file holds up those behind it until it ends, so only the first is left to do that. */
function furthestFirst(pieces: readonly Piece[]): Piece[] {
  const furthest = pieces.reduce((best, piece, i) => (piece.position > pieces[best]!.position ? i : best), 0);
  return [...pieces.slice(furthest), ...pieces.slice(0, furthest)];
}

/** Writes pieces through the kernel's asynchronous I/O, and returns those that it did not write whole. */
export async function scatter(aio: Aio, fd: number, given: readonly Piece[]): Promise<Piece[]> {
  const pieces = furthestFirst(given);
  const left: Piece[] = [];
  const window = borrow(WINDOW_BYTES);
  for (let next = 0; next < pieces.length;) {
    const started: Piece[] = [];
    const writes: Promise<boolean>[] = [];
    for (let used = 0; next < pieces.length; next++) {
      const piece = pieces[next]!;
      let end = used;
      for (const part of piece.data) end += part.length;
      if (end - used > WINDOW_BYTES) {
        left.push(piece);
        continue;
      }
      if (end > WINDOW_BYTES) break;
      let at = used;
      for (const part of piece.data) {
        window.set(part, at);
        at += part.length;
      }
      started.push(piece);
      writes.push(aio.write(fd, window.subarray(used, end), piece.position));
      used = roundUp(end, BLOCK);
    }
    (await Promise.all(writes)).forEach((whole, i) => whole || left.push(started[i]!));
  }
  giveBack(window);
  return left;
}
