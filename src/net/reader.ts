import { Socket, type OnReadOpts, type SocketConstructorOpts } from 'node:net';
import { borrow } from '../base/buffers.js';

/** A stream of fixed-size headers, each followed by a body whose length it gives. */
export interface Framing {
  readonly headerBytes: number;
  /** Returns the body's length. `bytes` is valid only during the call. */
  header(bytes: Buffer, at: number): number;
  /** Whether the last header's body need only be valid during the call. */
  lends(bytes: number): boolean;
  /** Follows every header. Unless `body` is lent, the callee keeps it. */
  body(body: Buffer): void;
}

const SCRATCH_BYTES = 64 * 1024;
const ARENA_BYTES = 64 * 1024;
const EMPTY = Buffer.alloc(0);

/**
 * Cuts a byte stream into frames. The kernel reads the bulk of a large body straight into that body's buffer. Small
 * bodies that are kept are packed into arenas, so that keeping one does not keep a whole read buffer alive.
 */
export class FrameReader {
  private readonly scratch = Buffer.allocUnsafeSlow(SCRATCH_BYTES);
  /** Bytes of an incomplete header at the start of `scratch`. */
  private kept = 0;
  private body: Buffer | undefined;
  private bodyFilled = 0;
  /** For a lent body that takes more than one read. */
  private spill: Buffer | undefined;
  private arena = EMPTY;
  private arenaUsed = 0;

  constructor(private readonly framing: Framing) {}

  /** Where the next bytes must go. */
  space(): Buffer {
    if (this.body) return this.body.subarray(this.bodyFilled);
    return this.kept === 0 ? this.scratch : this.scratch.subarray(this.kept);
  }

  /** `count` bytes have arrived in `space()`. Throws what the framing throws. */
  filled(count: number): void {
    const { scratch, framing, body: partial } = this;
    if (partial) {
      this.bodyFilled += count;
      if (this.bodyFilled < partial.length) return;
      this.body = undefined;
      return framing.body(partial);
    }
    const end = this.kept + count;
    let at = 0;
    while (end - at >= framing.headerBytes) {
      const start = at + framing.headerBytes;
      const length = framing.header(scratch, at);
      const isLent = length > 0 && length <= SCRATCH_BYTES && framing.lends(length);
      if (isLent && start + length <= end) {
        framing.body(scratch.subarray(start, (at = start + length)));
        continue;
      }
      const body = isLent ? this.spillFor(length) : this.allocate(length);
      at = Math.min(end, start + body.length);
      if (at > start) scratch.copy(body, 0, start, at);
      if (at - start === body.length) {
        framing.body(body);
      } else {
        this.body = body;
        this.bodyFilled = at - start;
      }
    }
    this.kept = end - at;
    if (this.kept > 0) scratch.copyWithin(0, at, end);
  }

  private spillFor(length: number): Buffer {
    return (this.spill ??= Buffer.allocUnsafeSlow(SCRATCH_BYTES)).subarray(0, length);
  }

  private allocate(length: number): Buffer {
    if (length === 0) return EMPTY;
    if (length > ARENA_BYTES / 4) return borrow(length);
    if (this.arenaUsed + length > this.arena.length) {
      this.arena = Buffer.allocUnsafeSlow(ARENA_BYTES);
      this.arenaUsed = 0;
    }
    return this.arena.subarray(this.arenaUsed, (this.arenaUsed += length));
  }
}

/**
 * Moves a connection accepted with `pauseOnConnect` to a socket that reads into the caller's buffers. Node offers
 * `onread` only when a socket is constructed, so the handle changes hands as it does inside `net.Server`.
 */
export function adoptSocket(accepted: Socket, onread: OnReadOpts): Socket {
  const donor = accepted as unknown as { _handle: unknown };
  const socket = new Socket({ handle: donor._handle, onread } as SocketConstructorOpts);
  donor._handle = null;
  accepted.destroy();
  return socket;
}
