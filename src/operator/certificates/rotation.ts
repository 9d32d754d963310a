// When certificates and their authority are replaced. An authority changes in three steps, and every pod must have
// loaded one before the next begins: all trust the new one too; all get its certificates; none trusts the old one.
import { X509Certificate } from 'node:crypto';
import type { V1Secret } from '@kubernetes/client-node';
import { BACKDATE_MS, type KeyPair } from '../../tls/authority.js';
import { type Identity, identityOf } from '../../tls/identity.js';

export const DAY_MS = 86_400_000;
export const AUTHORITY_MS = 3650 * DAY_MS;
export const AUTHORITY_SECRET = 'ashlar-authority';
/** On the StorageCluster: each new value asks for one new authority. */
export const ROTATE = 'ashlar.storage/rotate-authority';

export interface Authorities {
  /** Signs every certificate. */
  signer: KeyPair;
  /** Trusted, and about to sign. */
  next?: KeyPair;
  /** The certificate of one that is still trusted. */
  former?: string;
  /** The last value of `ROTATE` that was acted on. */
  request: string;
}

export const trusted = ({ former, signer, next }: Authorities): string[] =>
  [former, signer.certificate, next?.certificate].filter((pem) => pem !== undefined);

export const filesIn = (secret?: V1Secret): Record<string, string | undefined> =>
  Object.fromEntries(
    Object.entries(secret?.data ?? {}).map(([name, data]) => [name, Buffer.from(data, 'base64').toString()]),
  );

export const asData = (files: Record<string, string | undefined>): Record<string, string> =>
  Object.fromEntries(
    Object.entries(files).flatMap(([name, text]) => (text ? [[name, Buffer.from(text).toString('base64')]] : [])),
  );

export function authoritiesIn(secret?: V1Secret): Authorities | undefined {
  const files = filesIn(secret);
  const pair = (name: string): KeyPair | undefined => {
    const [certificate, key] = [files[`${name}.crt`], files[`${name}.key`]];
    return certificate && key ? { certificate, key } : undefined;
  };
  const signer = pair('ca');
  return signer && { signer, next: pair('next'), former: files['former.crt'], request: files.request ?? '' };
}

export const dataOf = ({ signer, next, former, request }: Authorities): Record<string, string> =>
  asData({
    'ca.crt': signer.certificate,
    'ca.key': signer.key,
    'next.crt': next?.certificate,
    'next.key': next?.key,
    'former.crt': former,
    request,
  });

function lifeOf(certificate: X509Certificate): { lifetimeMs: number; halfway: number } {
  const [from, to] = [Date.parse(certificate.validFrom) + BACKDATE_MS, Date.parse(certificate.validTo)];
  return { lifetimeMs: to - from, halfway: (from + to) / 2 };
}

export const wantsNewAuthority = (authorities: Authorities, request: string, now: number): boolean =>
  (request !== '' && request !== authorities.request) ||
  now >= lifeOf(new X509Certificate(authorities.signer.certificate)).halfway;

/** What follows once every pod has loaded the present step. */
export const advance = ({ signer, next, request }: Authorities): Authorities =>
  next ? { signer: next, former: signer.certificate, request } : { signer, request };

/** Until when a certificate serves as it is: 0 if it is unreadable, or is not what would be issued now. */
export function keepUntil(pem: string | undefined, signer: KeyPair, identity: Identity, lifetimeMs: number): number {
  try {
    const certificate = new X509Certificate(pem ?? '');
    const { role, name } = identityOf(certificate) ?? {};
    const life = lifeOf(certificate);
    const right =
      certificate.checkIssued(new X509Certificate(signer.certificate)) &&
      role === identity.role &&
      name === identity.name &&
      Math.abs(life.lifetimeMs - lifetimeMs) < 60_000;
    return right ? life.halfway : 0;
  } catch {
    return 0;
  }
}
