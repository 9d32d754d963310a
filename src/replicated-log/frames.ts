import { crc32 } from 'node:zlib';
import { SECTOR } from '../base/geometry.js';

/*
 * A log file is a series of frames, each starting on a sector. Little-endian header:
 *
 *    0  magic "ASHLRLOG"    8  format version    12  frame number    16  salt of the file
 *   20  payload length     24  payload CRC-32    28  CRC-32 of the header up to here
 */
const MAGIC = Buffer.from('ASHLRLOG').readBigUInt64LE();
const HEADER_BYTES = 32;
export const FORMAT_VERSION = 1;

const padded = (length: number): number => Math.ceil((HEADER_BYTES + length) / SECTOR) * SECTOR;

export function encodeFrame(number: number, salt: number, payload: string): Buffer {
  const length = Buffer.byteLength(payload);
  const frame = Buffer.allocUnsafe(padded(length)).fill(0, HEADER_BYTES + length);
  frame.write(payload, HEADER_BYTES);
  frame.writeBigUInt64LE(MAGIC, 0);
  frame.writeUInt32LE(FORMAT_VERSION, 8);
  frame.writeUInt32LE(number, 12);
  frame.writeUInt32LE(salt, 16);
  frame.writeUInt32LE(length, 20);
  frame.writeUInt32LE(crc32(payload), 24);
  frame.writeUInt32LE(crc32(frame.subarray(0, 28)), 28);
  return frame;
}

function headerAt(file: Buffer, at: number) {
  if (at + HEADER_BYTES > file.length || file.readBigUInt64LE(at) !== MAGIC) return undefined;
  const field = (offset: number): number => file.readUInt32LE(at + offset);
  if (field(28) !== crc32(file.subarray(at, at + 28))) return undefined;
  return { version: field(8), number: field(12), salt: field(16), length: field(20), checksum: field(24) };
}

export type Decoded =
  | { state: 'whole' | 'torn'; payloads: string[] }
  | { state: 'damaged'; at: number }
  | { state: 'unknown-version'; version: number };

/** A frame is written only once the one before is synced, so a bad frame with a later one behind it is not a tear. */
export function decodeFrames(file: Buffer): Decoded {
  const first = headerAt(file, 0);
  if (!first) return { state: 'damaged', at: 0 };
  if (first.version !== FORMAT_VERSION) return { state: 'unknown-version', version: first.version };

  const payloads: string[] = [];
  let at = 0;
  for (let header; (header = headerAt(file, at)); at += padded(header.length)) {
    if (header.salt !== first.salt || header.number !== payloads.length) break;
    const payload = file.subarray(at + HEADER_BYTES, at + HEADER_BYTES + header.length);
    if (payload.length !== header.length || crc32(payload) !== header.checksum) break;
    payloads.push(payload.toString());
  }
  // The first frame was synced before the file got its name.
  if (payloads.length === 0) return { state: 'damaged', at };
  // An empty frame only vouches for its predecessor, and the next real frame replaces it.
  const synced = payloads.filter((payload) => payload !== '');
  for (let later = at; later < file.length; later += SECTOR) {
    const header = headerAt(file, later);
    if (header?.salt === first.salt && header.number > synced.length) return { state: 'damaged', at };
  }
  return { state: at < file.length ? 'torn' : 'whole', payloads: synced };
}
