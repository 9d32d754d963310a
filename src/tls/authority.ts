// Only issuers import this file: its library is large, and the data path has no use for it.
import 'reflect-metadata';
import { KeyObject, createPrivateKey, randomBytes, webcrypto } from 'node:crypto';
import * as x509 from '@peculiar/x509';
import { FILES, type Identity, uriOf } from './identity.js';

/** A certificate and its private key, in PEM. */
export interface KeyPair {
  certificate: string;
  key: string;
}

export interface Validity {
  lifetimeMs: number;
  /** When the lifetime starts, in milliseconds since 1970. */
  now?: number;
}

/** A certificate is valid from this long before it was made, so that a node whose clock is behind takes it. */
export const BACKDATE_MS = 3_600_000;
const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };

const newKeys = (): Promise<webcrypto.CryptoKeyPair> =>
  webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);

const common = ({ lifetimeMs, now = Date.now() }: Validity) => ({
  serialNumber: `01${randomBytes(15).toString('hex')}`,
  notBefore: new Date(now - BACKDATE_MS),
  notAfter: new Date(now + lifetimeMs),
  signingAlgorithm: ALGORITHM,
});

const pairOf = (certificate: x509.X509Certificate, keys: webcrypto.CryptoKeyPair): KeyPair => ({
  certificate: `${certificate.toString('pem')}\n`,
  key: KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' }) as string,
});

export async function createAuthority(validity: Validity): Promise<KeyPair> {
  const keys = await newKeys();
  const certificate = await x509.X509CertificateGenerator.createSelfSigned({
    ...common(validity),
    // Two authorities are trusted together during a rotation, and must not be taken for each other.
    name: `O=Ashlar, CN=authority-${randomBytes(8).toString('hex')}`,
    keys,
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
      await x509.SubjectKeyIdentifierExtension.create(keys.publicKey),
    ],
  });
  return pairOf(certificate, keys);
}

/** A new key, and a certificate that serves for both ends of a connection. */
export async function issue(authority: KeyPair, identity: Identity, validity: Validity): Promise<KeyPair> {
  const issuer = new x509.X509Certificate(authority.certificate);
  const secret = createPrivateKey(authority.key).export({ type: 'pkcs8', format: 'der' });
  const keys = await newKeys();
  const certificate = await x509.X509CertificateGenerator.create({
    ...common(validity),
    subject: `O=Ashlar, CN=${identity.role}`,
    issuer: issuer.subjectName,
    publicKey: keys.publicKey,
    signingKey: await webcrypto.subtle.importKey('pkcs8', secret, ALGORITHM, false, ['sign']),
    extensions: [
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
      new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth, x509.ExtendedKeyUsage.clientAuth]),
      new x509.SubjectAlternativeNameExtension([{ type: 'url', value: uriOf(identity) }]),
      await x509.AuthorityKeyIdentifierExtension.create(issuer.publicKey),
    ],
  });
  return pairOf(certificate, keys);
}

/**
 * The content of a `--tls-dir`, by file name. `trusted` are the certificates of the authorities, the issuer of `leaf`
 * among them. To change authority, give every part both; then certificates of the new one; then the new one alone.
 */
export const filesOf = (leaf: KeyPair, trusted: string[]): Record<string, string> => ({
  [FILES.authorities]: trusted.join(''),
  [FILES.certificate]: leaf.certificate,
  [FILES.key]: leaf.key,
});
