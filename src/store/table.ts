// A slot's table has one entry for each block. Entries check themselves, so a torn write of a table leaves each one
// old or new, and damage to one costs a single block.
import { crc32 } from '@node-rs/crc32';
import { BLOCK } from '../base/geometry.js';

export const TABLE_BYTES = BLOCK;
export const ENTRY_BYTES = 16;
const DATA = 1;
const UNKNOWN = 2;

/** A slot in one of its lives. The nonce is new in each, so that nothing left from an earlier one passes a check. */
export interface Place {
  readonly slot: number;
  readonly nonce: number;
}

/** One-to-one in each argument, so that a change to any single word always shows. */
function mix(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, 0x9e3779b1);
  return Math.imul(product ^ (product >>> 15), 0x85ebca6b) >>> 0;
}

const addressOf = ({ slot, nonce }: Place, block: number): number => mix(mix(mix(1, slot), nonce), block);

/** The same CRC-32 as Node's own, in half the time, since this one uses the processor's instructions for it. */
export const blockChecksum = (place: Place, block: number, data: Uint8Array): number =>
  crc32(data, addressOf(place, block));

function entryCheck(bytes: Buffer, at: number, place: Place, block: number): number {
  const head = mix(mix(addressOf(place, block), bytes.readInt32LE(at)), bytes.readInt32LE(at + 4));
  return mix(head, bytes.readInt32LE(at + 8));
}

/** No checksum means that the block is unknown. */
export function writeEntry(
  into: Buffer,
  at: number,
  place: Place,
  block: number,
  stamp: number,
  checksum?: number,
): void {
  into.writeUInt32LE(stamp % 2 ** 32, at);
  into.writeUInt32LE(Math.floor(stamp / 2 ** 32) | ((checksum === undefined ? UNKNOWN : DATA) << 24), at + 4);
  into.writeUInt32LE(checksum ?? 0, at + 8);
  into.writeUInt32LE(entryCheck(into, at, place, block), at + 12);
}

export const setEntry = (table: Buffer, place: Place, block: number, stamp: number, checksum?: number): void =>
  writeEntry(table, block * ENTRY_BYTES, place, block, stamp, checksum);

export const isSound = (table: Buffer, place: Place, block: number): boolean =>
  table[block * ENTRY_BYTES + 7] !== 0 &&
  table.readUInt32LE(block * ENTRY_BYTES + 12) === entryCheck(table, block * ENTRY_BYTES, place, block);

export const holdsData = (table: Buffer, block: number): boolean => table[block * ENTRY_BYTES + 7] === DATA;

export const stampIn = (table: Buffer, block: number): number =>
  table.readUInt32LE(block * ENTRY_BYTES) + table.readUIntLE(block * ENTRY_BYTES + 4, 3) * 2 ** 32;

export const checksumIn = (table: Buffer, block: number): number => table.readUInt32LE(block * ENTRY_BYTES + 8);

/** Whether the table vouches for all of `data`, as the blocks from `first` on. */
export function vouchesFor(table: Buffer, place: Place, first: number, data: Buffer): boolean {
  const { buffer, byteOffset, length } = data;
  for (let at = 0, block = first; at < length; at += BLOCK, block++) {
    if (!isSound(table, place, block) || !holdsData(table, block)) return false;
    const bytes = length === BLOCK ? data : new Uint8Array(buffer, byteOffset + at, BLOCK);
    if (blockChecksum(place, block, bytes) !== checksumIn(table, block)) return false;
  }
  return true;
}
