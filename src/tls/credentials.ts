import { X509Certificate } from 'node:crypto';
import type { TLSSocket } from 'node:tls';
import { AshlarError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { Bundle, type Files, type Trust } from './bundle.js';
import { describe, FILES, identityOf, namesNode, type Peer, type Role } from './identity.js';
import { type Reason, Refusals } from './refusals.js';

const SWEEP_MS = 1000;
const OUT_OF_DATE = ['CERT_HAS_EXPIRED', 'CERT_NOT_YET_VALID'];

interface Session {
  peer: Peer;
  certificate: X509Certificate;
  /** Undefined once its authority is no longer trusted. */
  trust: Trust | undefined;
}

const dateOf = (ms: number): string => new Date(ms).toISOString();

/** Who this process is and whom it trusts, now. It ends each connection whose peer's certificate stops being good. */
export class Credentials {
  readonly refusals: Refusals;
  private current: Bundle;
  private readonly sessions = new Map<TLSSocket, Session>();
  private readonly listeners = new Set<() => void>();
  private readonly sweeps: NodeJS.Timeout;
  private lamented: Bundle | undefined;

  /** Takes a certificate that has expired, so that a process can start and wait for the next. */
  constructor(
    files: Files,
    private readonly log: Log,
  ) {
    this.current = new Bundle(files);
    this.refusals = new Refusals(log);
    this.sweeps = setInterval(() => this.sweep(), SWEEP_MS).unref();
  }

  get bundle(): Bundle {
    return this.current;
  }

  /** Connections that would end if only the authority of our own certificate were trusted. */
  get otherAuthorityConnections(): number {
    return [...this.sessions.values()].filter(({ trust }) => !trust?.ownAuthority).length;
  }

  /** Throws, and changes nothing, if the files are unusable or worse than those in use. */
  replace(files: Files): void {
    const [old, next, now] = [this.current, new Bundle(files), Date.now()];
    const refusal = (why: string): AshlarError => new AshlarError('invalid', `${FILES.certificate} ${why}`);
    if (
      next.identity.role !== old.identity.role ||
      (namesNode(old.identity) && next.identity.name !== old.identity.name)
    )
      throw refusal(`is for ${describe(next.identity)}, not ${describe(old.identity)}`);
    if (old.isValidAt(now) && !next.isValidAt(now))
      throw refusal(
        `is valid only from ${dateOf(Date.parse(next.certificate.validFrom))} to ${dateOf(next.expiresAt)}`,
      );
    this.current = next;
    for (const session of this.sessions.values()) session.trust = next.trustIn(session.certificate);
    this.log.info({ expires: dateOf(next.expiresAt) }, 'loaded new certificates');
    if (!next.certificate.raw.equals(old.certificate.raw)) for (const listener of this.listeners) listener();
  }

  /** Its own certificate has changed, so connections should be replaced while the old one lasts. Returns an undo. */
  onRenewal(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => void this.listeners.delete(listener);
  }

  /** Judges a finished handshake. A refusal is counted and returned, and the caller must then end the connection. */
  admit(socket: TLSSocket, address: string | undefined, roles: readonly Role[]): Peer | AshlarError {
    const raw = socket.getPeerCertificate().raw as Buffer | undefined;
    const certificate = raw && new X509Certificate(raw);
    const identity = certificate && identityOf(certificate);
    const refuse = (reason: Reason, why: string): void =>
      this.refusals.add(reason, { address, peer: identity && describe(identity) }, why);
    const refusal = (reason: Reason, why: string): AshlarError => (refuse(reason, why), new AshlarError('denied', why));

    if (!certificate) return refusal('no-certificate', 'it has no certificate');
    const trust = this.current.trustIn(certificate);
    if (!trust) return refusal('foreign', `its certificate is from no authority in ${FILES.authorities}`);
    if (!socket.authorized) {
      const code = String(socket.authorizationError);
      if (!OUT_OF_DATE.includes(code)) return refusal('foreign', `its certificate is not valid: ${code}`);
      const from = dateOf(Date.parse(certificate.validFrom));
      return refusal('expired', `its certificate is valid only from ${from} to ${dateOf(trust.until)}`);
    }
    if (!identity) return refusal('role', 'its certificate states no role');
    if (!roles.includes(identity.role))
      return refusal('role', `its role is ${identity.role}, not ${roles.join(' or ')}`);
    const peer = { ...identity, refuse };
    this.sessions.set(socket, { peer, certificate, trust });
    socket.once('close', () => this.sessions.delete(socket));
    return peer;
  }

  close(): void {
    clearInterval(this.sweeps);
  }

  private sweep(): void {
    const now = Date.now();
    for (const [socket, { peer, trust }] of this.sessions) {
      if (trust && now < trust.until) continue;
      if (!trust) peer.refuse('foreign', 'the authority of its certificate is no longer trusted');
      else peer.refuse('expired', `its certificate expired at ${dateOf(trust.until)}`);
      this.sessions.delete(socket);
      socket.destroy();
    }
    if (this.lamented === this.current || this.current.isValidAt(now)) return;
    this.lamented = this.current;
    const { certificate, expiresAt } = this.current;
    const validity = { from: dateOf(Date.parse(certificate.validFrom)), expires: dateOf(expiresAt) };
    this.log.error(validity, "this process's certificate is not valid now, so its peers refuse it; renew it");
  }
}
