import type { OnReadOpts, Socket } from 'node:net';
import { queue, sendAtOnce } from './send.js';

/** Where a channel puts what arrives. */
export interface Sink {
  /** Where the next bytes must go. */
  space(): Buffer;
  /** `count` bytes have arrived in `space()`. */
  filled(count: number): void;
  /** The peer has sent what it must not, and the socket is about to be closed. */
  blame(reason: string): void;
}

/** The bytes of one connection, in the clear or under TLS. */
export interface Channel {
  /** For its state and its end. Bytes do not go to it directly. */
  readonly socket: Socket;
  /** Written, and not yet taken by the operating system. */
  readonly queuedBytes: number;
  /** `left` is called once the parts are needed no more, and perhaps never if the connection fails. */
  write(parts: readonly Buffer[], left?: () => void): void;
}

/** `onread` is the option of that name for `net.connect`. */
export type OpenSocket = (onread: OnReadOpts) => Socket;

export class PlainChannel implements Channel {
  readonly socket: Socket;

  constructor(open: OpenSocket, sink: Sink) {
    this.socket = open({ buffer: () => sink.space(), callback: (count) => (sink.filled(count), true) });
    this.socket.setNoDelay(true);
  }

  get queuedBytes(): number {
    return this.socket.writableLength;
  }

  write(parts: readonly Buffer[], left?: () => void): void {
    const rest = sendAtOnce(this.socket, parts);
    if (rest.length === 0) left?.();
    else queue(this.socket, rest, left && ((error) => (error ? undefined : left())));
  }
}
