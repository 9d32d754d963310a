import type { OnReadOpts, Socket } from 'node:net';
import { KiB } from '../base/geometry.js';
import { poller, type Source } from '../base/poller.js';
import { canReceiveAtOnce, descriptorOf, isReading, receiveAtOnce } from './direct.js';
import { type Destination, type Intake, Pace } from './intake.js';

/**
 * Node settles where a socket's next bytes go as soon as it has delivered the last. If the poller then takes some, that
 * place is no longer right. So a watched socket is given this one, from which its bytes are copied.
 */
const detour = Buffer.allocUnsafeSlow(32 * KiB);

/** `onread` is the option of that name for `net.connect`. */
export type OpenSocket = (onread: OnReadOpts) => Socket;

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
export class Inlet implements Intake, Source {
  readonly socket: Socket;
  private expected = false;
  private readonly pace = new Pace();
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

  get descriptor(): number {
    return descriptorOf(this.socket);
  }

  resume(): void {
    this.socket.resume();
  }

  expect(): void {
    this.expected = this.pace.isQuick();
    if (this.expected && this.watched && isReading(this.socket)) poller.expect(this);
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
