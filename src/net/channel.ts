import type { Socket } from 'node:net';
import { queue, sendAtOnce } from './direct.js';
import { Inlet, type OpenSocket } from './inlet.js';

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
  readonly inlet: Inlet;
  /** How much has passed in both directions under one pair of keys. */
  readonly sealedBytes: number;
  /** Written, and not yet taken by the operating system. */
  readonly queuedBytes: number;
  /** `left` is called once the parts are needed no more, and perhaps never if the connection fails. */
  write(parts: readonly Buffer[], left?: () => void): void;
}

export class PlainChannel implements Channel {
  readonly socket: Socket;
  readonly inlet: Inlet;
  readonly sealedBytes = 0;

  constructor(open: OpenSocket, sink: Sink) {
    this.inlet = new Inlet(open, { space: () => sink.space(), filled: (count) => (sink.filled(count), true) });
    this.socket = this.inlet.socket;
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
