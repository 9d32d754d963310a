// Node is told to finish every handshake, so that `Credentials.admit` can say why a peer is refused. No byte of the
// application's is sent or taken before that.
import type { OnReadOpts, Socket } from 'node:net';
import { connect, createServer, type Server, type TLSSocket } from 'node:tls';
import { AshlarError, errnoOf } from '../base/errors.js';
import type { Bundle } from './bundle.js';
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

/** Returns a listener for the connections of a TCP server. `admitted` is called before any of their data arrives. */
export function acceptTls(
  credentials: Credentials,
  terms: Terms,
  admitted: (socket: TLSSocket, peer: Peer) => void,
): (socket: Socket) => void {
  /** By the peer's address and port, which is all that ties a TLS socket to the one under it. Oldest first. */
  const pending = new Map<string, { raw: Socket; timer: NodeJS.Timeout }>();
  const keyOf = (socket: Socket): string => `${socket.remoteAddress} ${socket.remotePort} ${socket.localAddress}`;
  const settle = (key: string): void => {
    clearTimeout(pending.get(key)?.timer);
    pending.delete(key);
  };
  const serverFor = (bundle: Bundle): Server =>
    createServer({ ...bundle.serverOptions(), ...alpn(terms), requestCert: true, rejectUnauthorized: false })
      .on('secureConnection', (socket) => {
        settle(keyOf(socket));
        socket.on('error', () => socket.destroy());
        // A certificate that was renewed during the handshake would otherwise stay in use until it expired.
        if (!bundle.certificate.raw.equals(credentials.bundle.certificate.raw)) return void socket.destroy();
        const peer = credentials.admit(socket, terms.roles);
        if (peer instanceof AshlarError) socket.destroy();
        else admitted(socket, peer);
      })
      .on('tlsClientError', (error, socket) => {
        failed(credentials, socket.remoteAddress, error);
        socket.destroy();
      });
  let current: { bundle: Bundle; server: Server } | undefined;

  return (raw) => {
    const { bundle } = credentials;
    if (current?.bundle !== bundle) current = { bundle, server: serverFor(bundle) };
    // The oldest makes way, so that idle connections cannot keep out a peer that is prompt.
    const [oldest] = pending.size >= MAX_HANDSHAKES ? pending : [];
    oldest?.[1].raw.destroy();
    if (oldest) settle(oldest[0]);
    const key = keyOf(raw);
    pending.set(key, { raw, timer: setTimeout(() => raw.destroy(), HANDSHAKE_MS).unref() });
    raw.once('close', () => pending.get(key)?.raw === raw && settle(key));
    current.server.emit('connection', raw);
  };
}

/**
 * `judged` gets the peer, or why it was refused; it is not called if the connection just fails. Until it has the peer,
 * the caller must neither write nor believe what it reads.
 */
export function dialTls(
  credentials: Credentials,
  target: { host?: string; port?: number; socket?: Socket; onread?: OnReadOpts },
  terms: Terms,
  judged: (outcome: Peer | AshlarError) => void,
): TLSSocket {
  const socket = connect({
    ...target,
    ...alpn(terms),
    secureContext: credentials.bundle.context,
    rejectUnauthorized: false,
    // A certificate names a role. Addresses change, and prove nothing.
    checkServerIdentity: () => undefined,
  });
  const address = target.host ?? target.socket?.remoteAddress;
  const fail = (error: Error): void => {
    const refusal = failed(credentials, address, error);
    if (refusal) judged(refusal);
    socket.destroy();
  };
  const timer = setTimeout(() => socket.destroy(), HANDSHAKE_MS).unref();
  socket.once('close', () => clearTimeout(timer)).once('error', fail);
  socket.once('secureConnect', () => {
    clearTimeout(timer);
    socket.off('error', fail).on('error', () => socket.destroy());
    const outcome = credentials.admit(socket, terms.roles);
    if (outcome instanceof AshlarError) setTimeout(() => socket.destroy(), PARTING_MS).unref();
    judged(outcome);
  });
  return socket;
}
