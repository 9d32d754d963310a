import { Socket, type SocketConstructorOpts } from 'node:net';
import { KiB } from '../base/geometry.js';
import { Inlet, type OpenSocket } from '../net/inlet.js';
import type { Destination, Intake } from '../net/intake.js';
import { Line } from '../net/line.js';
import { adoptSocket } from '../net/reader.js';
import type { Switchboard } from '../net/switchboard.js';
import { Outbox } from './outbox.js';
import type { Volley } from './volley.js';
import type { WideSockets } from './wide-sockets.js';

const READ_BYTES = 64 * KiB;
/** The socket is not read while this much is unconsumed. */
const BACKLOG_BYTES = 4 * KiB;

/**
 * A socket with bounded, pulled input and batched output. Headers are parsed in place in `buffer`; the bulk of a large
 * payload goes from the kernel straight to its destination.
 */
export class Stream implements Destination {
  readonly socket: Socket;
  readonly outbox: Outbox;
  readonly buffer = Buffer.allocUnsafeSlow(READ_BYTES + 2 * BACKLOG_BYTES);
  /** No more input will arrive, though some may be `available`. */
  ended = false;
  /** Called when input has arrived, and when the socket has closed. */
  onInput = (): void => {};

  private readonly intake: Intake;
  private readonly firstWindow = this.buffer.subarray(0, READ_BYTES);
  private start = 0;
  private end = 0;
  private target: Buffer | undefined;
  private targetFilled = 0;
  private readingIntoTarget = false;
  private paused = false;

  /** Takes over a connection that a server accepted with `pauseOnConnect`, or starts unconnected. */
  constructor(accepted?: Socket, volley?: Volley, board?: Switchboard, wideSockets?: WideSockets) {
    const open: OpenSocket = (onread) =>
      accepted ? adoptSocket(accepted, onread) : new Socket({ onread } as SocketConstructorOpts);
    this.intake = accepted && board ? new Line(board, accepted, this) : new Inlet(open, this);
    this.socket = this.intake.socket;
    this.outbox = new Outbox(this.intake, volley, wideSockets);
    // A peer that has finished sending is still owed its replies.
    this.socket.allowHalfOpen = true;
    // Every error is followed by `close`.
    this.socket.on('error', () => {});
    for (const event of ['end', 'close'])
      this.socket.on(event, () => {
        this.ended = true;
        this.onInput();
      });
  }

  get available(): number {
    return this.end - this.start;
  }

  /** Whether an accepted socket has been destroyed. */
  get closed(): boolean {
    return this.intake.descriptor < 0;
  }

  /** Consumes available bytes, and returns where in `buffer` they lie until the next read of the socket. */
  consume(bytes: number): number {
    this.start += bytes;
    if (this.paused && this.available < BACKLOG_BYTES) {
      this.paused = false;
      this.intake.resume();
    }
    return this.start - bytes;
  }

  /** Moves input to `target`, and says whether it is full. Until it is, call again with the same one. */
  fill(target: Buffer): boolean {
    if (this.target !== target) this.targetFilled = 0;
    const bytes = Math.min(this.available, target.length - this.targetFilled);
    const at = this.consume(bytes);
    this.targetFilled += this.buffer.copy(target, this.targetFilled, at, at + bytes);
    this.target = this.targetFilled < target.length ? target : undefined;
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

  filled(bytes: number): boolean {
    if (this.readingIntoTarget) this.targetFilled += bytes;
    else this.end += bytes;
    this.onInput();
    this.paused = this.available >= BACKLOG_BYTES;
    return !this.paused;
  }

  space(): Buffer {
    const { buffer, target, targetFilled, available } = this;
    this.readingIntoTarget = target !== undefined && available === 0 && target.length - targetFilled >= READ_BYTES / 2;
    if (target && this.readingIntoTarget) return target.subarray(targetFilled);
    if (available > 0) buffer.copyWithin(0, this.start, this.end);
    this.start = 0;
    this.end = available;
    return available > 0 ? buffer.subarray(available, available + READ_BYTES) : this.firstWindow;
  }
}
