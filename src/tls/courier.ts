import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import type { TLSSocket } from 'node:tls';
import { assert } from '../base/errors.js';
import { Opener, RECORD_HEADER_BYTES, recordBytes, Sealer } from './records.js';

export type Side = 'client' | 'server';

/** What a finished handshake leaves. No record under these keys has been sent, or taken. */
export interface Succession {
  sealer: Sealer;
  opener: Opener;
  /** What the peer has sent since the handshake. */
  early: Buffer;
}

/**
 * Carries a handshake between a socket and Node's TLS, and nothing after it, so that another can go on from the first
 * record of data. Node's socket stays as the handle of the session: destroying either destroys the other.
 */
export class Courier extends Duplex {
  /** Private to the language, so that neither a logger nor `inspect` can print them. */
  readonly #secrets: Partial<Record<Side, Buffer>> = {};
  private incoming: Buffer = Buffer.alloc(0);
  /** The bytes that Node still lacks of the record that it is being given. */
  private owed = 0;
  private outgoing: Buffer = Buffer.alloc(0);
  private silenced = false;
  /** Kept, since a socket that has closed no longer knows it. */
  remoteAddress: string | undefined;
  private successor: ((succession: Succession) => void) | undefined;

  constructor(
    private readonly wire: Socket,
    private readonly side: Side,
  ) {
    super();
    wire.on('error', () => wire.destroy()).once('close', () => this.destroy());
  }

  /** Takes a line of Node's `keylog`. */
  learn(line: Buffer): void {
    const [label, , secret] = line.toString('latin1').trimEnd().split(' ');
    if (label === 'CLIENT_TRAFFIC_SECRET_0') this.#secrets.client = Buffer.from(secret!, 'hex');
    if (label === 'SERVER_TRAFFIC_SECRET_0') this.#secrets.server = Buffer.from(secret!, 'hex');
  }

  /** The wire must then not be read, until this resumes it. */
  arrived(bytes: Buffer): void {
    this.remoteAddress ??= this.wire.remoteAddress;
    this.incoming = Buffer.concat([this.incoming, bytes]);
    setImmediate(this.feed);
  }

  /** Called once the peer is admitted, in the turn in which the handshake ended. */
  retire(socket: TLSSocket, successor: (succession: Succession) => void): void {
    this.successor = successor;
    if (this.silenced) setImmediate(() => this.succeed());
    // This is never sent. It comes out behind the last of the handshake, and so shows where that ends.
    else socket.write('.');
  }

  override _read(): void {}

  override _write(bytes: Buffer, _: unknown, done: () => void): void {
    if (!this.silenced) this.forward(bytes);
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.wire.destroy();
    done(error);
  }

  /** One record in each turn, so that Node is given none beyond the one that ends the handshake. */
  private readonly feed = (): void => {
    if (this.successor || this.destroyed) return;
    const { incoming } = this;
    if (this.owed === 0 && incoming.length >= RECORD_HEADER_BYTES) this.owed = recordBytes(incoming, 0);
    const count = Math.min(this.owed, incoming.length);
    if (count === 0) return void this.wire.resume();
    this.owed -= count;
    this.incoming = incoming.subarray(count);
    this.push(incoming.subarray(0, count));
    setImmediate(this.feed);
  };

  /** From Node's first record under the key for data, all are withheld: the successor will use their nonces. */
  private forward(bytes: Buffer): void {
    let rest = Buffer.concat([this.outgoing, bytes]);
    while (rest.length >= RECORD_HEADER_BYTES && rest.length >= recordBytes(rest, 0)) {
      const record = rest.subarray(0, recordBytes(rest, 0));
      this.silenced = this.isPastHandshake(record);
      if (this.silenced) return void (this.successor && setImmediate(() => this.succeed()));
      this.wire.write(record);
      rest = rest.subarray(record.length);
    }
    this.outgoing = rest;
  }

  private isPastHandshake(record: Buffer): boolean {
    const secret = this.#secrets[this.side];
    if (!secret) return false;
    const opener = new Opener(secret);
    const opens = opener.open(record, 0, Buffer.alloc(record.length)) >= 0;
    opener.free();
    return opens;
  }

  private succeed(): void {
    if (this.wire.destroyed) return;
    const { client, server } = this.#secrets;
    assert(client && server, 'a handshake gives both sides their secrets');
    const [ours, theirs] = this.side === 'client' ? [client, server] : [server, client];
    const succession = { sealer: new Sealer(ours), opener: new Opener(theirs), early: this.incoming };
    for (const secret of [client, server]) secret.fill(0);
    this.incoming = this.outgoing = Buffer.alloc(0);
    this.successor!(succession);
  }
}
