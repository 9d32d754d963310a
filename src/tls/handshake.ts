// Node is told to finish every handshake, so that `Credentials.admit` can say why a peer is refused. No byte of the
// application's is sent or taken before that.
import type { Socket } from 'node:net';
import { connect, createServer, type Server, type TLSSocket } from 'node:tls';
import { AshlarError, errnoOf } from '../base/errors.js';
import type { Bundle } from './bundle.js';
import type { Courier } from './courier.js';
import type { Credentials } from './credentials.js';
import type { Peer, Role } from './identity.js';

const HANDSHAKE_MS = 10_000;
const MAX_HANDSHAKES = 1024;
/** How long a refused server has to read our own certificate, so that it too can log what is wrong. */
const PARTING_MS = 100;

export interface Terms {
  /** What the peer may be. */
  roles: readonly Role[];
  /** For ALPN. */
  protocol?: string;
}

const alpn = ({ protocol }: Terms) => (protocol ? { ALPNProtocols: [protocol] } : {});

/** A peer that only hangs up, as a probe of the port does, was not refused. */
function failed({ refusals }: Credentials, address: string | undefined, error: Error): AshlarError | undefined {
  const code = errnoOf(error) ?? '';
  if (!/^(ERR_SSL_|ERR_OSSL_|EPROTO$)/.test(code)) return undefined;
  const why = `it does not complete a TLS 1.3 handshake (${code}); does it have --tls-dir?`;
  refusals.add('no-certificate', { address }, why);
  return new AshlarError('denied', why);
}

/** What a handshake runs over. */
type Carrier = Socket | Courier;
type Admitted = (socket: TLSSocket, peer: Peer) => void;

/** Node has no public way from a TLS socket to what a server made it of. */
function carrierOf(socket: TLSSocket): Carrier | undefined {
  const wrap = (socket as { _handle?: { _parentWrap?: Socket & { stream?: Courier } } | null })._handle?._parentWrap;
  return wrap?.stream ?? wrap;
}

/** Returns a function that takes a server's connections. `admitted` is called before any of the data arrives. */
export function acceptTls(credentials: Credentials, terms: Terms): (carrier: Carrier, admitted: Admitted) => void {
  /** Oldest first. */
  const pending = new Map<Carrier | undefined, { admitted: Admitted; timer: NodeJS.Timeout }>();
  const settle = (carrier: Carrier | undefined): Admitted | undefined => {
    const { admitted, timer } = pending.get(carrier) ?? {};
    clearTimeout(timer);
    pending.delete(carrier);
    return admitted;
  };
  const serverFor = (bundle: Bundle): Server =>
    createServer({ ...bundle.serverOptions(), ...alpn(terms), requestCert: true, rejectUnauthorized: false })
      .on('keylog', (line, socket) => {
        const carrier = carrierOf(socket);
        if (carrier && 'learn' in carrier) carrier.learn(line);
      })
      .on('secureConnection', (socket) => {
        const carrier = carrierOf(socket);
        const admitted = settle(carrier);
        socket.on('error', () => socket.destroy());
        // A certificate that was renewed during the handshake would otherwise stay in use until it expired.
        const isCurrent = bundle.certificate.raw.equals(credentials.bundle.certificate.raw);
        if (!admitted || !isCurrent) return void socket.destroy();
        const peer = credentials.admit(socket, carrier?.remoteAddress, terms.roles);
        if (peer instanceof AshlarError) socket.destroy();
        else admitted(socket, peer);
      })
      .on('tlsClientError', (error, socket) => {
        failed(credentials, carrierOf(socket)?.remoteAddress, error);
        socket.destroy();
      });
  let current: { bundle: Bundle; server: Server } | undefined;

  return (carrier, admitted) => {
    const { bundle } = credentials;
    if (current?.bundle !== bundle) current = { bundle, server: serverFor(bundle) };
    // The oldest makes way, so that idle connections cannot keep out a peer that is prompt.
    const [oldest] = pending.size >= MAX_HANDSHAKES ? pending.keys() : [];
    oldest?.destroy();
    settle(oldest);
    pending.set(carrier, { admitted, timer: setTimeout(() => carrier.destroy(), HANDSHAKE_MS).unref() });
    carrier.once('close', () => settle(carrier));
    current.server.emit('connection', carrier);
  };
}

/**
 * `judged` gets the peer, or why it was refused; it is not called if the connection just fails. Until it has the peer,
 * the caller must neither write nor believe what it reads.
 */
export function dialTls(
  credentials: Credentials,
  carrier: Carrier,
  terms: Terms,
  judged: (outcome: Peer | AshlarError) => void,
): TLSSocket {
  const socket = connect({
    socket: carrier,
    ...alpn(terms),
    secureContext: credentials.bundle.context,
    rejectUnauthorized: false,
    // A certificate names a role. Addresses change, and prove nothing.
    checkServerIdentity: () => undefined,
  });
  if ('learn' in carrier) socket.on('keylog', (line) => carrier.learn(line));
  const fail = (error: Error): void => {
    const refusal = failed(credentials, carrier.remoteAddress, error);
    if (refusal) judged(refusal);
    socket.destroy();
  };
  const timer = setTimeout(() => socket.destroy(), HANDSHAKE_MS).unref();
  socket.once('close', () => clearTimeout(timer)).once('error', fail);
  socket.once('secureConnect', () => {
    clearTimeout(timer);
    socket.off('error', fail).on('error', () => socket.destroy());
    const outcome = credentials.admit(socket, carrier.remoteAddress, terms.roles);
    if (outcome instanceof AshlarError) setTimeout(() => socket.destroy(), PARTING_MS).unref();
    judged(outcome);
  });
  return socket;
}
