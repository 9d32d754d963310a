// Large buffers that are used again, so that passing data through costs no allocation and no collection.
import koffi from 'koffi';
import { BLOCK, KiB, MAX_TRANSFER, MiB } from './geometry.js';
import { HugeBuffers } from './huge-pages.js';

/** Smaller ones are not worth keeping. */
export const LEAST_BORROWED = 64 * KiB;
const MOST_SPARE_BYTES = 16 * MiB;

/** With the number of those who are yet to give it back. */
const lent = new WeakMap<Buffer, number>();
const spare = new Map<number, Buffer[]>();
let spareBytes = 0;
let huge: HugeBuffers | undefined;

export const addressOf = (memory: ArrayBufferView): number => Number(koffi.address(memory));

/** Uninitialised memory that direct I/O accepts. */
export function alignedBuffer(length: number): Buffer {
  const raw = Buffer.allocUnsafeSlow(length + BLOCK);
  const skip = (BLOCK - (addressOf(raw) % BLOCK)) % BLOCK;
  return raw.subarray(skip, skip + length);
}

/** Uninitialised, and aligned if large. It need not be given back. */
export function borrow(length: number): Buffer {
  if (length < LEAST_BORROWED) return Buffer.allocUnsafeSlow(length);
  const buffer = (length === MAX_TRANSFER ? (huge ??= new HugeBuffers()).take() : undefined) ?? ordinary(length);
  lent.set(buffer, 1);
  return buffer;
}

function ordinary(length: number): Buffer {
  const buffer = spare.get(length)?.pop();
  if (buffer) spareBytes -= length;
  return buffer ?? alignedBuffer(length);
}

export const isBorrowed = (buffer: Buffer): boolean => buffer.length >= LEAST_BORROWED && lent.has(buffer);

/** It has to be given back once more before it is used again. */
export function share(buffer: Buffer): void {
  if (isBorrowed(buffer)) lent.set(buffer, lent.get(buffer)! + 1);
}

/** The caller may not use the buffer, or a part of it, afterwards. Only the very object that `borrow` gave is taken. */
export function giveBack(buffer: Buffer): void {
  if (!isBorrowed(buffer)) return;
  const { length } = buffer;
  const others = lent.get(buffer)! - 1;
  if (others > 0) return void lent.set(buffer, others);
  lent.delete(buffer);
  if (huge?.put(buffer)) return;
  if (spareBytes + length > MOST_SPARE_BYTES) dropOrdinary();
  if (!spare.has(length)) spare.set(length, []);
  spare.get(length)!.push(buffer);
  spareBytes += length;
}

function dropOrdinary(): void {
  spare.clear();
  spareBytes = 0;
}

export function dropSpares(): void {
  dropOrdinary();
  huge?.shrink();
}

/** Gives up the huge pages that were not needed since the last call. */
export const dropUnusedPages = (): void => huge?.shrinkToUse();
