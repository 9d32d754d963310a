import type { Peer } from '../tls/identity.js';

/** One direction of talk with a peer. A message may be lost, repeated, late or out of order, but never changed. */
export interface Link<M> {
  /** Who has dialed this process. Undefined without TLS, where everyone is trusted. */
  readonly peer?: Peer;
  send(message: M): void;
}

/** Replies sent on `link` reach the process that sent `message`, and no later run of it. A codec may only lend a body. */
export type Receiver<M> = (message: M, link: Link<M>) => void;

export interface DialedLink<M> extends Link<M> {
  /** Grows with every sign of life from the peer, also between messages. */
  readonly heard?: number;
  /** Sent, and not yet taken by the operating system. */
  readonly queuedBytes: number;
  close(): void;
}

/** All that a process knows of the network. Messages and their buffers are not changed once sent. */
export interface Network<M> {
  /** Takes the messages that were dialed to `identity`. A later call replaces this one, and ends its links. */
  serve(identity: string, receive: Receiver<M>): void;
  /** A link that reconnects by itself, and delivers nothing if the process at `address` is not `identity`. */
  dial(address: string, identity: string, receive: Receiver<M>): DialedLink<M>;
}
