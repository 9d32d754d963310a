import type { Socket } from 'node:net';
import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import koffi from 'koffi';
import { addressOf } from '../base/buffers.js';
import { poller, type Source } from '../base/poller.js';
import { descriptorOf, receive } from './direct.js';
import { type Destination, type Intake, Pace } from './intake.js';
import type { Caller, Switchboard } from './switchboard.js';

/** A socket that keeps filling its space is read so many times before the others have their turn. */
export const READS_IN_A_ROW = 32;

/** Brings a socket's input to its destination, through a switchboard or the poller. Node reads only its end. */
export class Line implements Intake, Caller, Source {
  descriptor: number;
  private listening = false;
  /** The size of the space that was last read into. */
  private room = 0;
  private readonly pace = new Pace();
  /** The destination's first space, which it gives again for small messages. To find an address is slow. */
  private readonly usual: Buffer;
  private readonly usualAddress: number;
  private readonly usualBytes: number;

  /** `socket` was accepted with `pauseOnConnect`. */
  constructor(
    private readonly board: Switchboard,
    readonly socket: Socket,
    private readonly destination: Destination,
  ) {
    this.descriptor = descriptorOf(socket);
    this.usual = destination.space();
    this.usualAddress = addressOf(this.usual);
    this.usualBytes = this.usual.length;
    // `close` comes too late: by then the descriptor may be another socket's.
    const destroy = socket._destroy.bind(socket);
    socket._destroy = (error, done) => {
      this.pause();
      this.descriptor = -1;
      destroy(error, done);
    };
    this.resume();
  }

  resume(): void {
    if (this.listening || this.descriptor < 0) return;
    this.listening = this.board.add(this);
    if (!this.listening) this.fail('watch');
  }

  expect(): void {
    if (this.pace.isQuick() && this.listening) poller.expect(this);
  }

  take(): number {
    return this.listening ? Math.max(0, this.receive()) : 0;
  }

  deliver(count: number): void {
    if (!this.destination.filled(count)) this.pause();
  }

  answer(): void {
    for (let reads = 0; reads < READS_IN_A_ROW && this.listening; reads++) {
      const count = this.receive();
      if (count < 0) return koffi.errno() === constants.errno.EAGAIN ? undefined : this.fail('read');
      if (count === 0) return this.end();
      this.deliver(count);
      if (count < this.room) return;
    }
  }

  private receive(): number {
    const space = this.destination.space();
    const isUsual = space === this.usual;
    this.room = isUsual ? this.usualBytes : space.length;
    return receive(this.descriptor, isUsual ? this.usualAddress : addressOf(space), this.room);
  }

  private pause(): void {
    if (this.listening) this.board.remove(this);
    this.listening = false;
  }

  private end(): void {
    this.pause();
    this.socket.resume();
  }

  private fail(verb: string): void {
    this.socket.destroy(new Error(`cannot ${verb} the socket: ${getSystemErrorName(-koffi.errno())}`));
  }
}
