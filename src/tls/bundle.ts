import { constants, createHash, createPrivateKey, X509Certificate } from 'node:crypto';
import { createSecureContext, type SecureContext, type SecureContextOptions } from 'node:tls';
import { AshlarError } from '../base/errors.js';
import { FILES, type Identity, identityOf } from './identity.js';

/** The content of a `--tls-dir`, by file name. */
export type Files = Record<string, string>;

export interface Trust {
  /** When the certificate or its authority expires. */
  until: number;
  /** Whether that authority has signed our own certificate too. */
  ownAuthority: boolean;
}

const PEM_CERTIFICATE = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g;

const PROTOCOL: SecureContextOptions = {
  minVersion: 'TLSv1.3',
  // With AES instructions, which every server has, this is the fastest of the three suites.
  ciphers: 'TLS_AES_128_GCM_SHA256',
  // Every connection shows its certificate: none is resumed.
  secureOptions: constants.SSL_OP_NO_TICKET,
};

const bad = (file: string, why: string): AshlarError => new AshlarError('invalid', `${file} ${why}`);

/** A library's own message is left out, so that no part of a key can reach a log. */
function parsed<T>(file: string, what: string, parse: () => T): T {
  try {
    return parse();
  } catch {
    throw bad(file, `does not hold ${what}`);
  }
}

function certificatesIn(files: Files, file: string): X509Certificate[] {
  const text = files[file] ?? '';
  const blocks = text.match(PEM_CERTIFICATE) ?? [];
  if (blocks.length === 0 || /^-/m.test(text.replace(PEM_CERTIFICATE, '')))
    throw bad(file, 'does not hold whole certificates in PEM, and only those');
  return parsed(file, 'valid certificates', () => blocks.map((block) => new X509Certificate(block)));
}

export const digestOf = (files: Files): string =>
  createHash('sha256').update(`${files[FILES.authorities]}${files[FILES.certificate]}`).digest('hex').slice(0, 16);

/** One consistent set of files: a key, its certificate, and the authorities, one of which has signed that. */
export class Bundle {
  readonly identity: Identity;
  readonly certificate: X509Certificate;
  /** In milliseconds since 1970. */
  readonly expiresAt: number;
  /** Of the two public files, so that an issuer can tell whether they are in use. */
  readonly digest: string;
  readonly context: SecureContext;
  private readonly authorities: X509Certificate[];
  private readonly ownIssuers: X509Certificate[];
  // Private to the language, so that neither a logger nor `inspect` can print the key.
  readonly #options: SecureContextOptions;

  constructor(files: Files) {
    this.authorities = certificatesIn(files, FILES.authorities);
    this.certificate = certificatesIn(files, FILES.certificate)[0]!;
    const key = files[FILES.key] ?? '';
    const secret = parsed(FILES.key, 'an unencrypted private key in PEM', () => createPrivateKey(key));
    if (!this.certificate.checkPrivateKey(secret)) throw bad(FILES.key, `is not the key of ${FILES.certificate}`);
    const identity = identityOf(this.certificate);
    if (!identity) throw bad(FILES.certificate, 'needs one alternative name of the form ashlar://ROLE/NAME');
    this.ownIssuers = this.issuersOf(this.certificate);
    const expiresAt = this.trustIn(this.certificate)?.until;
    if (expiresAt === undefined) throw bad(FILES.certificate, `is not signed by an authority in ${FILES.authorities}`);
    this.identity = identity;
    this.expiresAt = expiresAt;
    this.digest = digestOf(files);
    this.#options = { ...PROTOCOL, key, cert: this.certificate.toString(), ca: this.authorities.map(String) };
    this.context = parsed(FILES.key, 'a key that TLS 1.3 can use', () => createSecureContext(this.#options));
  }

  /** For `tls.createServer`, which takes no ready context. */
  serverOptions(): SecureContextOptions {
    return this.#options;
  }

  isValidAt(now: number): boolean {
    return Date.parse(this.certificate.validFrom) <= now && now < this.expiresAt;
  }

  /** Undefined if none of the authorities has signed the certificate. */
  trustIn(certificate: X509Certificate): Trust | undefined {
    const issuers = this.issuersOf(certificate);
    if (issuers.length === 0) return undefined;
    const issuedUntil = Math.max(...issuers.map(({ validTo }) => Date.parse(validTo)));
    return {
      until: Math.min(Date.parse(certificate.validTo), issuedUntil),
      ownAuthority: issuers.some((issuer) => this.ownIssuers.includes(issuer)),
    };
  }

  private issuersOf(certificate: X509Certificate): X509Certificate[] {
    return this.authorities.filter((it) => certificate.checkIssued(it) && certificate.verify(it.publicKey));
  }
}
