import type { OnReadOpts, Socket } from 'node:net';
import { KiB } from '../base/geometry.js';
import { poller, type Source } from '../base/poller.js';
import { canReceiveAtOnce, isReading, receiveAtOnce } from './direct.js';

/** Input is watched for only while it is expected this often. */
const HURRY_MS = 1.5;

/**
 * Node settles where a socket's next bytes go as soon as it has delivered the last. If the poller then takes some, that
 * place is no longer right. So a watched socket is given this one, from which its bytes are copied.
 */
const detour = Buffer.allocUnsafeSlow(32 * KiB);

/** `onread` is the option of that name for `net.connect`. */
export type OpenSocket = (onread: OnReadOpts) => Socket;

export interface Destination {
  /** Where the next bytes must go. It may be asked again before any have come. */
  space(): Buffer;
  /** `count` bytes have arrived in `space()`. False pauses the socket, unless `space()` had under 32 KiB. */
  filled(count: number): boolean;
}

/** Gives a destination `count` bytes that are elsewhere, unless it closes the socket. Returns its last answer. */
export function pour<T>(
  from: Buffer,
  count: number,
  to: { space(): Buffer; filled(count: number): T },
  socket: Socket,
): T | undefined {
  let answer: T | undefined;
  for (let done = 0; done < count && !socket.destroyed;) {
    const copied = from.copy(to.space(), 0, done, count);
    done += copied;
    answer = to.filled(copied);
  }
  return answer;
}

/** Brings a socket's input to its destination, through the event loop or the poller. */
export class Inlet implements Source {
  readonly socket: Socket;
  private expected = false;
  private expectedAt = -Infinity;
  private watched = false;

  constructor(
    open: OpenSocket,
    private readonly destination: Destination,
  ) {
    this.socket = open({
      buffer: () => (this.watched ? detour : destination.space()),
      callback: (count) => this.arrived(count),
    });
  }

  /** A small read, or its answer, has left alone, and the peer's part is due. */
  expect(): void {
    const now = performance.now();
    this.expected = now - this.expectedAt < HURRY_MS;
    this.expectedAt = now;
    if (this.expected && this.watched && isReading(this.socket)) poller.expect(this);
  }

  /** As `expect`, where there is no time to wait: if the peer's part has come, this is the cheaper way to take it. */
  glance(): void {
    this.expected = true;
    const count = this.take();
    if (count > 0) this.deliver(count);
  }

  take(): number {
    return this.watched && isReading(this.socket) ? receiveAtOnce(this.socket, this.destination.space()) : 0;
  }

  deliver(count: number): void {
    this.expected = false;
    if (!this.destination.filled(count)) this.socket.pause();
  }

  private arrived(count: number): boolean {
    const { watched, destination } = this;
    this.watched = this.expected && canReceiveAtOnce;
    this.expected = false;
    return watched ? (pour(detour, count, destination, this.socket) ?? true) : destination.filled(count);
  }
}
