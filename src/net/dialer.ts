import { randomBytes } from 'node:crypto';
import { connect } from 'node:net';
import { AshlarError } from '../base/errors.js';
import { GiB } from '../base/geometry.js';
import type { Log } from '../base/log.js';
import { mark } from '../base/marks.js';
import type { Credentials } from '../tls/credentials.js';
import { dialTls } from '../tls/handshake.js';
import type { Role } from '../tls/identity.js';
import { LARGE_RECORDS } from '../tls/records.js';
import { PlainChannel } from './channel.js';
import { Connection } from './connection.js';
import { carry, type Codec } from './frames.js';
import type { OpenSocket } from './inlet.js';
import type { DialedLink, Receiver } from './network.js';
import { SecureChannel } from './secure-channel.js';

// In checks. A dialer gives up early, because TCP's own backoff would keep a healed partition silent for long.
const PATIENCE = 6;
const GREETING_PATIENCE = 3;
/** A connection that has been replaced is closed once it has been idle for this long. */
const LINGER = 6;
const REDIAL_MS = 50;
/** After a handshake that led nowhere, which cost both sides far more than a refused connection. */
const REFUSED_REDIAL_MS = 500;
const RENEW_RETRY_MS = 2000;
/** RFC 8446 allows one AES-GCM key 2^24.5 records of 16 KiB, and a connection never changes its keys. */
const REKEY_BYTES = 256 * GiB;

export interface DialerOptions<M> {
  target: { host: string | undefined; port: number };
  identity: string;
  codec: Codec<M>;
  log: Log;
  receive: Receiver<M>;
  tls: { credentials: Credentials; role: Role } | undefined;
  closed(): void;
}

/**
 * A link that connects when there is something to send. Under TLS it moves to a new connection when either side has a
 * new certificate: the old one carries everything until the new one is open, and stays until it has drained.
 */
export class Dialer<M> implements DialedLink<M> {
  heard = 0;
  private current: Connection<M> | undefined;
  private next: Connection<M> | undefined;
  /** With the checks since each last carried a message. */
  private readonly replaced = new Map<Connection<M>, number>();
  /** Those that were opened with a certificate that has been renewed since. */
  private readonly outdated = new WeakSet<Connection<M>>();
  private readonly id = randomBytes(16).toString('hex');
  private notBefore = 0;
  private notRenewedBefore = 0;

  constructor(private readonly options: DialerOptions<M>) {}

  get queuedBytes(): number {
    return this.current?.queuedBytes ?? 0;
  }

  send(message: M): void {
    if (!this.current && performance.now() >= this.notBefore) this.use(this.open());
    this.current?.send(message);
  }

  close(): void {
    this.notBefore = this.notRenewedBefore = Infinity;
    for (const connection of [this.current, this.next, ...this.replaced.keys()]) connection?.close();
    this.options.closed();
  }

  /** Called at a steady pace. */
  check(): void {
    this.current?.check(PATIENCE, GREETING_PATIENCE);
    this.next?.check(PATIENCE, GREETING_PATIENCE);
    for (const [connection, idle] of this.replaced) {
      this.replaced.set(connection, connection.queuedBytes > 0 ? 0 : idle + 1);
      if (idle >= LINGER) connection.close();
      else connection.check(PATIENCE, GREETING_PATIENCE);
    }
  }

  /** This process has a new certificate. */
  outdate(): void {
    for (const connection of [this.current, this.next]) if (connection) this.outdated.add(connection);
  }

  /** Returns whether it began a handshake. */
  renewIfDue(): boolean {
    const { current } = this;
    if (!current || this.next || performance.now() < this.notRenewedBefore) return false;
    if (!this.outdated.has(current) && current.sealedBytes < REKEY_BYTES) return false;
    this.notRenewedBefore = performance.now() + RENEW_RETRY_MS;
    this.next = this.open();
    return true;
  }

  private use(connection: Connection<M>): void {
    if (this.current) this.replaced.set(this.current, 0);
    this.current = connection;
    if (this.options.tls) connection.signal(carry(this.id));
  }

  private open(): Connection<M> {
    const { target, identity, codec, log, receive, tls } = this.options;
    let fruitless = false;
    const connection: Connection<M> = new Connection({
      identity,
      codec,
      log,
      open: (sink) => {
        const dial: OpenSocket = (onread) => connect({ ...target, onread });
        if (!tls) return new PlainChannel(dial, sink);
        const channel = new SecureChannel(dial, 'client');
        const terms = { roles: [tls.role], protocol: LARGE_RECORDS };
        const handshake = dialTls(tls.credentials, channel.courier, terms, (outcome) => {
          fruitless = true;
          if (!(outcome instanceof AshlarError)) channel.start(handshake, sink);
        });
        return channel;
      },
      greeted: () => {
        fruitless = false;
        if (connection !== this.next) return;
        mark('net.connection-renewed');
        this.next = undefined;
        this.notRenewedBefore = 0;
        this.use(connection);
      },
      renew: tls && (() => this.outdated.add(connection)),
      receive: (message) => {
        if (connection !== this.current) this.replaced.set(connection, 0);
        receive(message, this);
      },
      heard: () => this.heard++,
      closed: () => {
        this.replaced.delete(connection);
        if (connection === this.next) this.next = undefined;
        if (connection !== this.current) return;
        this.current = undefined;
        if (fruitless) this.notBefore = Math.max(this.notBefore, performance.now() + REFUSED_REDIAL_MS);
      },
    });
    this.notBefore = performance.now() + REDIAL_MS;
    return connection;
  }
}
