import type { OnReadOpts, Socket } from 'node:net';
import { KiB } from '../base/geometry.js';
import { poller, type Source } from '../base/poller.js';
import { receiveAtOnce } from './direct.js';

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
    if (this.expected && this.watched && this.isReading) poller.expect(this);
  }

  take(): number {
    return this.watched && this.isReading ? receiveAtOnce(this.socket, this.destination.space()) : 0;
  }

  deliver(count: number): void {
    this.expected = false;
    if (!this.destination.filled(count)) this.socket.pause();
  }

  private get isReading(): boolean {
    return (this.socket as unknown as { _handle?: { reading?: boolean } })._handle?.reading === true;
  }

  private arrived(count: number): boolean {
    const { watched, destination, socket } = this;
    this.watched = this.expected && process.platform === 'linux';
    this.expected = false;
    if (!watched) return destination.filled(count);
    let wanted = true;
    for (let done = 0; done < count && !socket.destroyed;) {
      const copied = detour.copy(destination.space(), 0, done, count);
      done += copied;
      wanted = destination.filled(copied);
    }
    return wanted;
  }
}
