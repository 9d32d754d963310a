import type { Socket } from 'node:net';
import { alignedBuffer } from '../base/buffers.js';
import { BLOCK, MAX_TRANSFER, roundUp } from '../base/geometry.js';
import {
  CONTENT_BYTES,
  ContentType,
  isRecordLength,
  Opener,
  RECORD_HEADER_BYTES,
  RECORD_OVERHEAD,
  recordBytes,
} from '../tls/records.js';
import type { Sink } from './channel.js';
import { pour } from './inlet.js';

const MAX_RECORD_BYTES = CONTENT_BYTES.large + RECORD_OVERHEAD;
/** Records leave and arrive this much at a time: a whole transfer, sealed, in two system calls. Fewer gain nothing. */
export const SLAB_BYTES = MAX_TRANSFER / 2 + BLOCK;
/** Reads start on a page. A few bytes past one, where `malloc` leaves them, AMD processors copy three times slower. */
const INBOX_AT = roundUp(MAX_RECORD_BYTES, BLOCK);
const NEW_SESSION_TICKET = 4;

// What is read is used up at once, so all connections share these. A record that was cut short goes before the rest.
const input = alignedBuffer(INBOX_AT + SLAB_BYTES);
const spill = Buffer.allocUnsafeSlow(MAX_RECORD_BYTES);

/** Turns a socket's records into the bytes of a sink. Any record but the peer's next ends the connection. */
export class Unsealer {
  /** What sockets read into. */
  static readonly inbox = input.subarray(INBOX_AT);
  private partial: Buffer | undefined;
  private partialBytes = 0;
  /** The sink's space, and how much is there that the sink has not been told of. */
  private space: Buffer | undefined;
  private filled = 0;

  constructor(
    private readonly socket: Socket,
    private readonly opener: Opener,
    private readonly sink: Sink,
    private readonly contentBytes: number,
  ) {}

  /** `count` bytes are in `inbox`. */
  arrived(count: number): void {
    const start = INBOX_AT - this.partialBytes;
    if (this.partialBytes > 0) this.partial!.copy(input, start, 0, this.partialBytes);
    this.take(input, start, INBOX_AT + count);
  }

  /** The bytes start with a record. */
  take(bytes: Buffer, start = 0, end = bytes.length): void {
    let at = start;
    while (end - at >= RECORD_HEADER_BYTES && !this.socket.destroyed) {
      const length = recordBytes(bytes, at);
      if (!isRecordLength(length, this.contentBytes)) return this.fail(`a TLS record cannot be ${length} bytes long`);
      if (at + length > end) break;
      this.open(bytes, at, length);
      at += length;
    }
    this.deliver();
    this.partialBytes = this.socket.destroyed ? 0 : end - at;
    if (this.partialBytes > 0) bytes.copy((this.partial ??= Buffer.allocUnsafeSlow(MAX_RECORD_BYTES)), 0, at, end);
  }

  private open(bytes: Buffer, at: number, length: number): void {
    const room = Opener.roomFor(length);
    if (this.space && this.filled + room > this.space.length) this.deliver();
    if (this.socket.destroyed) return;
    const space = (this.space ??= this.sink.space());
    // The sink looks at nothing until it is told to, which is after the check.
    const fits = this.filled + room <= space.length;
    const into = fits ? space : spill;
    const start = this.filled;
    const count = this.opener.open(bytes, at, into, start);
    if (count < 0) return this.fail('a TLS record is damaged, forged or out of its place');
    const type = into[start + count];
    if (type === ContentType.data) return fits ? void (this.filled += count) : this.deliverSpill(count);
    // Node's own TLS sends tickets, though no session is resumed.
    if (type === ContentType.handshake && into[start] === NEW_SESSION_TICKET) return;
    if (type !== ContentType.alert) return this.fail('a TLS record holds no data; keys are changed by dialing again');
    this.deliver();
    this.socket.destroy();
  }

  private deliver(): void {
    const { filled } = this;
    this.space = undefined;
    this.filled = 0;
    if (filled > 0 && !this.socket.destroyed) this.sink.filled(filled);
  }

  private deliverSpill(count: number): void {
    this.deliver();
    pour(spill, count, this.sink, this.socket);
  }

  private fail(reason: string): void {
    this.sink.blame(reason);
    this.socket.destroy();
  }
}
