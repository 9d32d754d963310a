// Large buffers that are used again, so that passing data through costs no allocation and no collection.
import koffi from 'koffi';
import { BLOCK, KiB, MAX_TRANSFER, MiB, roundUp } from './geometry.js';
import { dropPages, fetchPages, HugeBuffers } from './huge-pages.js';

/** Smaller ones are not worth keeping. */
export const LEAST_BORROWED = 64 * KiB;
const MOST_SPARE_BYTES = 8 * MiB;
/** Each doubling of the length has so many sizes, so that a buffer serves requests of other lengths too. */
const SIZES_IN_A_DOUBLING = 4;

/** With the buffer that it is the start of, and the number of those who are yet to give it back. */
const lent = new WeakMap<Buffer, { whole: Buffer; holders: number }>();
/** In the order in which they came back. */
const spare: Buffer[] = [];
let spareBytes = 0;
let huge: HugeBuffers | undefined;

export const addressOf = (memory: ArrayBufferView): number => Number(koffi.address(memory));

/** What it holds is lost. Its memory would otherwise be held until it is collected, and then by `malloc`. */
export const discard = (buffer: Buffer): void => dropPages(addressOf(buffer), buffer.length);

/** For a part that is about to be written. A fault for each page would cost a lone small write microseconds. */
export const prepare = (buffer: Buffer, from: number, to: number): void =>
  fetchPages(addressOf(buffer) + from, to - from);

/** Uninitialised memory that direct I/O accepts. */
export function alignedBuffer(length: number): Buffer {
  const raw = Buffer.allocUnsafeSlow(length + BLOCK);
  const skip = (BLOCK - (addressOf(raw) % BLOCK)) % BLOCK;
  return raw.subarray(skip, skip + length);
}

/** Uninitialised, and aligned if large. It need not be given back. */
export function borrow(length: number): Buffer {
  if (length < LEAST_BORROWED) return Buffer.allocUnsafeSlow(length);
  const size = roundUp(length, 2 ** (31 - Math.clz32(length)) / SIZES_IN_A_DOUBLING);
  const whole = (size === MAX_TRANSFER ? (huge ??= new HugeBuffers()).take() : undefined) ?? ordinary(size);
  const buffer = size === length ? whole : whole.subarray(0, length);
  lent.set(buffer, { whole, holders: 1 });
  return buffer;
}

function ordinary(length: number): Buffer {
  const at = spare.findLastIndex((buffer) => buffer.length === length);
  if (at < 0) return alignedBuffer(length);
  spareBytes -= length;
  return spare.splice(at, 1)[0]!;
}

export const isBorrowed = (buffer: Buffer): boolean => buffer.length >= LEAST_BORROWED && lent.has(buffer);

/** It has to be given back once more before it is used again. */
export function share(buffer: Buffer): void {
  if (isBorrowed(buffer)) lent.get(buffer)!.holders++;
}

/** The caller may not use the buffer, or a part of it, afterwards. Only the very object that `borrow` gave is taken. */
export function giveBack(buffer: Buffer): void {
  const loan = isBorrowed(buffer) ? lent.get(buffer) : undefined;
  if (!loan || --loan.holders > 0) return;
  lent.delete(buffer);
  const { whole } = loan;
  if (huge?.put(whole)) return;
  spare.push(whole);
  spareBytes += whole.length;
  keepOrdinary(MOST_SPARE_BYTES);
}

function keepOrdinary(bytes: number): void {
  while (spareBytes > bytes) {
    const oldest = spare.shift()!;
    spareBytes -= oldest.length;
    discard(oldest);
  }
}

export function dropSpares(): void {
  keepOrdinary(0);
  huge?.shrink();
}

/** Gives up the huge pages that were not needed since the last call. */
export const dropUnusedPages = (): void => huge?.shrinkToUse();
