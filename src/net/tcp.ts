import { createServer, type Socket } from 'node:net';
import type { Log } from '../base/log.js';
import type { Credentials } from '../tls/credentials.js';
import { gcmLibrary } from '../tls/gcm/choice.js';
import { acceptTls } from '../tls/handshake.js';
import type { Peer, Role } from '../tls/identity.js';
import { LARGE_RECORDS } from '../tls/records.js';
import { listen, parseAddress } from './address.js';
import { type Channel, PlainChannel, type Sink } from './channel.js';
import { Connection } from './connection.js';
import { Dialer } from './dialer.js';
import { type Codec, RENEW, signal } from './frames.js';
import type { OpenSocket } from './inlet.js';
import type { DialedLink, Link, Network, Receiver } from './network.js';
import { adoptSocket } from './reader.js';
import { SecureChannel } from './secure-channel.js';

const CHECK_MS = 500;
/** In checks. */
const ACCEPTED_PATIENCE = 30;
const MAX_ACCEPTED = 16384;
/** A handshake takes a millisecond or two from I/O, so a new certificate does not start them all at once. */
const RENEWALS_PER_CHECK = 4;
const DIALERS: Role[] = ['manager', 'chunk-server', 'gateway'];

export interface Security {
  credentials: Credentials;
  /** What the process that is dialed as `identity` must be. */
  roleOf(identity: string): Role;
}

/** The way back to a dialer under TLS. Receivers keep it, so it follows the dialer from one connection to the next. */
class Replies<M> implements Link<M> {
  constructor(
    readonly peer: Peer,
    public connection: Connection<M>,
  ) {}

  send(message: M): void {
    this.connection.send(message);
  }
}

/** Length-prefixed frames over TCP, or over mutual TLS. */
export class TcpNetwork<M> implements Network<M> {
  private service: { identity: string; receive: Receiver<M> } | undefined;
  private readonly accepted = new Set<Connection<M>>();
  private readonly replies = new Map<string, Replies<M>>();
  private readonly dialers = new Set<Dialer<M>>();

  constructor(
    private readonly codec: Codec<M>,
    private readonly log: Log,
    private readonly security?: Security,
  ) {
    setInterval(() => this.check(), CHECK_MS).unref();
    if (security) log.info({ library: gcmLibrary().name }, 'chose the library that runs AES-GCM');
    security?.credentials.onRenewal(() => {
      for (const dialer of this.dialers) dialer.outdate();
      for (const connection of this.accepted) connection.signal(signal(RENEW));
    });
  }

  async listen(address: string): Promise<void> {
    const credentials = this.security?.credentials;
    const secure = credentials && acceptTls(credentials, { roles: DIALERS, protocol: LARGE_RECORDS });
    const take = (socket: Socket): void => {
      const adopt: OpenSocket = (onread) => adoptSocket(socket, onread);
      if (!secure) return this.accept((sink) => new PlainChannel(adopt, sink));
      const channel = new SecureChannel(adopt, 'server');
      secure(channel.courier, (handshake, peer) =>
        this.accept((sink) => (channel.start(handshake, sink), channel), peer),
      );
    };
    const server = createServer({ pauseOnConnect: true, noDelay: true }, (socket) => {
      if (this.service && this.accepted.size < MAX_ACCEPTED) take(socket);
      else socket.destroy();
    });
    await listen(server, address);
    server.on('error', (error) => this.log.warn({ address }, `cannot accept a connection: ${error.message}`));
  }

  serve(identity: string, receive: Receiver<M>): void {
    for (const connection of this.accepted) connection.close();
    this.replies.clear();
    this.service = { identity, receive };
  }

  dial(address: string, identity: string, receive: Receiver<M>): DialedLink<M> {
    const { codec, log, security } = this;
    const dialer: Dialer<M> = new Dialer({
      target: parseAddress(address),
      identity,
      codec,
      log,
      receive,
      tls: security && { credentials: security.credentials, role: security.roleOf(identity) },
      closed: () => this.dialers.delete(dialer),
    });
    this.dialers.add(dialer);
    return dialer;
  }

  private accept(open: (sink: Sink) => Channel, peer?: Peer): void {
    const service = this.service!;
    let key: string | undefined;
    const connection: Connection<M> = new Connection({
      identity: service.identity,
      codec: this.codec,
      log: this.log,
      open,
      carry:
        peer &&
        ((id) => {
          if (key !== undefined) return connection.close();
          // The certificate is part of the key, so that no peer can draw another's replies.
          key = `${id} ${peer.role} ${peer.name}`;
          const replies = this.replies.get(key) ?? new Replies(peer, connection);
          replies.connection = connection;
          this.replies.set(key, (link = replies));
        }),
      receive: (message) => service.receive(message, link),
      closed: () => {
        this.accepted.delete(connection);
        if (key !== undefined && this.replies.get(key)?.connection === connection) this.replies.delete(key);
      },
    });
    let link: Link<M> = peer ? new Replies(peer, connection) : connection;
    this.accepted.add(connection);
  }

  private check(): void {
    for (const connection of this.accepted) connection.check(ACCEPTED_PATIENCE, ACCEPTED_PATIENCE);
    let renewals = this.security ? RENEWALS_PER_CHECK : 0;
    for (const dialer of this.dialers) {
      dialer.check();
      if (renewals > 0 && dialer.renewIfDue()) renewals--;
    }
  }
}
