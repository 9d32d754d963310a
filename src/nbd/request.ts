import { AshlarError } from '../base/errors.js';
import { MAX_TRANSFER, SECTOR } from '../base/geometry.js';
import type { BlockDevice } from './device.js';
import { Command, Errno, Flag, MAX_PAYLOAD, readU64 } from './wire.js';

export interface Failure {
  errno: number;
  message: string;
}

export const failureOf = (error: Error): Failure => ({
  errno: error instanceof AshlarError && error.code === 'no-space' ? Errno.ENOSPC : Errno.EIO,
  message: error.message,
});

/** A client's request. One that carries much data is served in pieces. */
export class Request {
  readonly flags: number;
  readonly command: number;
  readonly cookieHigh: number;
  readonly cookieLow: number;
  readonly offset: number;
  readonly length: number;
  /** How much of `length` has been handed to the device, or passed over. */
  started = 0;
  /** Pieces that the device has not finished. */
  running = 0;
  failure: Failure | undefined;

  constructor(header: Buffer, at: number) {
    this.flags = header.readUInt16BE(at + 4);
    this.command = header.readUInt16BE(at + 6);
    this.cookieHigh = header.readInt32BE(at + 8);
    this.cookieLow = header.readInt32BE(at + 12);
    this.offset = readU64(header, at + 16);
    this.length = header.readUInt32BE(at + 24);
  }

  /** Where the next piece begins. */
  get next(): number {
    return this.offset + this.started;
  }

  /** The length of that piece, if there is room for it. */
  get wanted(): number {
    const left = this.length - this.started;
    return left <= MAX_TRANSFER ? left : MAX_TRANSFER - (this.next % MAX_TRANSFER);
  }

  get finished(): boolean {
    return this.running === 0 && this.started === this.length;
  }
}

/** FUA is valid on every command. */
const FLAGS_OF: Record<number, number | undefined> = {
  [Command.read]: Flag.fua,
  [Command.write]: Flag.fua,
  [Command.flush]: Flag.fua,
  [Command.trim]: Flag.fua,
  [Command.zeroes]: Flag.fua | Flag.noHole | Flag.fastZero,
  [Command.blockStatus]: Flag.fua | Flag.oneExtent,
};

const invalid = (message: string): Failure => ({ errno: Errno.EINVAL, message });

/** Why the request must not reach the device, if there is a reason. */
export function refusalOf(
  request: Request,
  { size, readOnly }: BlockDevice,
  blockStatus: boolean,
): Failure | undefined {
  const { command, flags, offset, length } = request;
  const allowed = FLAGS_OF[command];
  if (allowed === undefined) return invalid(`command ${command} is not supported`);
  if (flags & ~allowed) return invalid(`command ${command} does not take the flags 0x${flags.toString(16)}`);
  if (command === Command.flush) return offset || length ? invalid('a flush takes no offset or length') : undefined;
  if (command === Command.blockStatus && !blockStatus) return invalid('block status needs the context base:allocation');
  if (length === 0) return invalid('the length is zero');
  if (length > MAX_PAYLOAD && (command === Command.read || command === Command.write)) {
    return invalid(`${length} bytes is more than the limit of ${MAX_PAYLOAD} for one request`);
  }
  if (readOnly && command !== Command.read && command !== Command.blockStatus) {
    return { errno: Errno.EPERM, message: 'the volume is read-only on this node' };
  }
  if (offset + length > size) {
    return {
      errno: command === Command.write || command === Command.zeroes ? Errno.ENOSPC : Errno.EINVAL,
      message: `${length} bytes at ${offset} go past the end of the volume, which has ${size}`,
    };
  }
  if (offset % SECTOR || length % SECTOR) return invalid(`${length} bytes at ${offset} are not aligned to ${SECTOR}`);
  if (flags & Flag.noHole && flags & Flag.fastZero) {
    return { errno: Errno.ENOTSUP, message: 'zeroing without a hole is no faster than writing' };
  }
  return undefined;
}
