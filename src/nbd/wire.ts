import { MiB } from '../base/geometry.js';

// Numbers and layouts of the NBD protocol. Integers are big-endian.

export const GREETING = Buffer.from('NBDMAGICIHAVEOPT');
export const OPTION_MAGIC = Buffer.from('IHAVEOPT');
export const OPTION_REPLY_MAGIC = 0x3e889045565a9n;
export const REQUEST_MAGIC = 0x25609513;
export const SIMPLE_REPLY_MAGIC = 0x67446698;
export const STRUCTURED_REPLY_MAGIC = 0x668e33ef;

export const REQUEST_BYTES = 28;
export const SIMPLE_REPLY_BYTES = 16;
export const CHUNK_HEADER_BYTES = 20;
export const OPTION_REPLY_BYTES = 20;
export const MAX_STRING_BYTES = 4096;
/** The longest read or write. */
export const MAX_PAYLOAD = 32 * MiB;

export const Handshake = { fixedNewstyle: 1, noZeroes: 2 } as const;
export const Option = {
  exportName: 1,
  abort: 2,
  list: 3,
  info: 6,
  go: 7,
  structuredReply: 8,
  listMetaContext: 9,
  setMetaContext: 10,
} as const;
export const OPTION_ERROR = 2 ** 31;
export const OptionReply = {
  ack: 1,
  server: 2,
  info: 3,
  metaContext: 4,
  unsupported: OPTION_ERROR + 1,
  policy: OPTION_ERROR + 2,
  invalid: OPTION_ERROR + 3,
  unknown: OPTION_ERROR + 6,
  shutdown: OPTION_ERROR + 7,
  tooBig: OPTION_ERROR + 9,
} as const;
export const Info = { export: 0, name: 1, description: 2, blockSize: 3 } as const;
export const Feature = { flags: 1, flush: 4, fua: 8, trim: 32, zeroes: 64, multiConn: 256, fastZero: 2048 } as const;
/** Stands beside the features, for an export that refuses changes. */
export const READ_ONLY = 2;

export const Command = { read: 0, write: 1, disconnect: 2, flush: 3, trim: 4, zeroes: 6, blockStatus: 7 } as const;
export const Flag = { fua: 1, noHole: 2, oneExtent: 8, fastZero: 16 } as const;
export const Chunk = { data: 1, blockStatus: 5, error: 2 ** 15 + 1 } as const;
/** The same numbers as Linux's errors of these names. */
export const Errno = { EPERM: 1, EIO: 5, EINVAL: 22, ENOSPC: 28, ENOTSUP: 95 } as const;

export const ALLOCATION_CONTEXT = { id: 1, name: 'base:allocation' } as const;
export const HOLE_OF_ZEROS = 3;

/** Exact up to 2^53. Anything larger is past the end of every volume, however it is rounded. */
export const readU64 = (from: Buffer, at: number): number =>
  from.readUInt32BE(at) * 2 ** 32 + from.readUInt32BE(at + 4);

export function writeU64(into: Buffer, value: number, at: number): void {
  into.writeUInt32BE(Math.floor(value / 2 ** 32), at);
  into.writeUInt32BE(value >>> 0, at + 4);
}

function unsigned(bytes: number, value: number | bigint): Buffer {
  const field = Buffer.allocUnsafe(8);
  field.writeBigUInt64BE(BigInt(value));
  return field.subarray(8 - bytes);
}

// Fields for messages off the hot path.
export const u16 = (value: number): Buffer => unsigned(2, value);
export const u32 = (value: number): Buffer => unsigned(4, value);
export const u64 = (value: number | bigint): Buffer => unsigned(8, value);
export const counted = (text: string): Buffer => Buffer.concat([u32(Buffer.byteLength(text)), Buffer.from(text)]);
/** Cut to fit a protocol string, whatever its characters. */
export const prose = (text: string): Buffer => Buffer.from(text.slice(0, MAX_STRING_BYTES / 4));
