import { Socket, type SocketConstructorOpts } from 'node:net';
import { giveBack } from '../base/buffers.js';
import { KiB } from '../base/geometry.js';
import { queue, sendAtOnce } from '../net/direct.js';
import { Inlet } from '../net/inlet.js';
import { Outflow } from '../net/outflow.js';
import { adoptSocket } from '../net/reader.js';

const READ_BYTES = 64 * KiB;
/** The socket is not read while this much is unconsumed. */
const BACKLOG_BYTES = 4 * KiB;

/** More than this many in one turn are unlikely to fit into the kernel's buffer. */
const MAX_LOOSE_PARTS = 128;

/**
 * A small part is often a slice of something far larger, all of which it would keep alive for as long as the peer does
 * not read. This copies such parts into memory that holds nothing else.
 */
function packed(parts: Buffer[]): Buffer[] {
  const isSlice = (part: Buffer): boolean => part.buffer.byteLength > part.length + part.length / 8;
  const store = Buffer.allocUnsafeSlow(parts.reduce((bytes, part) => bytes + (isSlice(part) ? part.length : 0), 0));
  const result: Buffer[] = [];
  let start = 0;
  let end = 0;
  for (const part of parts) {
    if (isSlice(part)) {
      end += part.copy(store, end);
      continue;
    }
    if (end > start) result.push(store.subarray(start, (start = end)));
    result.push(part);
  }
  if (end > start || result.length === 0) result.push(store.subarray(start));
  return result;
}

/**
 * A socket with bounded, pulled input and batched output. Headers are parsed in place in `buffer`; the bulk of a large
 * payload goes from the kernel straight to its destination.
 */
export class Stream {
  readonly socket: Socket;
  readonly buffer = Buffer.allocUnsafeSlow(READ_BYTES + 2 * BACKLOG_BYTES);
  /** Called when input has arrived, and when the socket has closed. */
  onInput = (): void => {};
  /** Called with the sum of the costs of messages that have left this process. */
  onSent: (cost: number) => void = () => {};

  private readonly inlet: Inlet;
  private readonly firstWindow = this.buffer.subarray(0, READ_BYTES);
  private start = 0;
  private end = 0;
  private target: Buffer | undefined;
  private filled = 0;
  private readingIntoTarget = false;
  private paused = false;
  private output: Buffer[] = [];
  private outputCost = 0;
  private surrendered: Buffer[] | undefined;
  /** Of what the kernel has taken at once in this turn. The sender may have been in the middle of something. */
  private sentCost: number | undefined;
  private readonly outflow = new Outflow({
    flush: () => this.flush(),
    leftAlone: () => this.inlet.expect(),
    afterTurn: () => this.reportSent(),
  });

  /** Takes over a connection that a server accepted with `pauseOnConnect`, or starts unconnected. */
  constructor(accepted?: Socket) {
    this.inlet = new Inlet(
      (onread) => (accepted ? adoptSocket(accepted, onread) : new Socket({ onread } as SocketConstructorOpts)),
      { space: () => this.nextWindow(), filled: (bytes) => this.arrived(bytes) },
    );
    this.socket = this.inlet.socket;
    // A peer that has finished sending is still owed its replies.
    this.socket.allowHalfOpen = true;
    // Every error is followed by `close`.
    this.socket.on('error', () => {});
    for (const event of ['end', 'close']) this.socket.on(event, () => this.onInput());
  }

  get available(): number {
    return this.end - this.start;
  }

  /** No more input will arrive, though some may be `available`. */
  get ended(): boolean {
    return this.socket.readableEnded || this.socket.destroyed;
  }

  /** Consumes available bytes, and returns where in `buffer` they lie until the next read of the socket. */
  consume(bytes: number): number {
    this.start += bytes;
    if (this.paused && this.available < BACKLOG_BYTES) {
      this.paused = false;
      this.socket.resume();
    }
    return this.start - bytes;
  }

  /** Moves input to `target`, and says whether it is full. Until it is, call again with the same one. */
  fill(target: Buffer): boolean {
    if (this.target !== target) this.filled = 0;
    const bytes = Math.min(this.available, target.length - this.filled);
    const at = this.consume(bytes);
    this.filled += this.buffer.copy(target, this.filled, at, at + bytes);
    this.target = this.filled < target.length ? target : undefined;
    return !this.target;
  }

  /** For handshakes. Replaces `onInput`, and rejects if the input ends first. */
  take(bytes: number): Promise<Buffer> {
    const target = Buffer.allocUnsafe(bytes);
    return new Promise((resolve, reject) => {
      this.onInput = () => {
        if (this.fill(target)) resolve(target);
        else if (this.ended) reject(this.socket.errored ?? new Error('the connection closed during the handshake'));
        else return;
        this.onInput = () => {};
      };
      this.onInput();
    });
  }

  /** What is sent in one turn of the event loop leaves together. */
  send(part: Buffer, cost = 0): void {
    this.output.push(part);
    this.outputCost += cost;
    this.outflow.added(0);
  }

  /** As `send`, for the request of a read of that length. */
  ask(part: Buffer, readBytes: number): void {
    this.output.push(part);
    this.outflow.added(readBytes);
  }

  /** As `send`, for a part that nothing else uses: it is given back once it has left. */
  surrender(part: Buffer, cost: number): void {
    this.output.push(part);
    this.outputCost += cost;
    (this.surrendered ??= []).push(part);
    this.outflow.added(part.length);
  }

  /** Closes once everything sent so far has left. */
  finish(): void {
    this.flush();
    this.socket.destroySoon();
  }

  private flush(): void {
    const { output, outputCost, surrendered, socket } = this;
    if (output.length === 0) return;
    this.output = [];
    this.outputCost = 0;
    this.surrendered = undefined;
    if (!socket.writable) return this.onSent(outputCost);
    const parts = socket.writableLength > 0 || output.length > MAX_LOOSE_PARTS ? packed(output) : output;
    const rest = sendAtOnce(socket, parts);
    if (rest.length === 0) {
      surrendered?.forEach(giveBack);
      this.sentCost = (this.sentCost ?? 0) + outputCost;
      return;
    }
    queue(socket, rest, (error) => {
      if (!error) surrendered?.forEach(giveBack);
      this.onSent(outputCost);
    });
  }

  private reportSent(): void {
    const { sentCost } = this;
    this.sentCost = undefined;
    if (sentCost !== undefined) this.onSent(sentCost);
  }

  private arrived(bytes: number): boolean {
    if (this.readingIntoTarget) this.filled += bytes;
    else this.end += bytes;
    this.onInput();
    this.paused = this.available >= BACKLOG_BYTES;
    return !this.paused;
  }

  private nextWindow(): Buffer {
    const { buffer, target, filled, available } = this;
    this.readingIntoTarget = target !== undefined && available === 0 && target.length - filled >= READ_BYTES / 2;
    if (target && this.readingIntoTarget) return target.subarray(filled);
    if (available > 0) buffer.copyWithin(0, this.start, this.end);
    this.start = 0;
    this.end = available;
    return available > 0 ? buffer.subarray(available, available + READ_BYTES) : this.firstWindow;
  }
}
