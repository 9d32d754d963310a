import { X509Certificate } from 'node:crypto';
import {
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { basename, join } from 'node:path';
import { messageOf } from '../base/errors.js';
import { createAuthority, filesOf, issue, type KeyPair } from '../tls/authority.js';
import { Bundle, type Files } from '../tls/bundle.js';
import { FILES, type Identity } from '../tls/identity.js';

const DAY_MS = 86_400_000;
const AUTHORITY_MS = 3650 * DAY_MS;
/** An authority with less left than this is replaced when the cluster is opened. */
const AUTHORITY_RESERVE_MS = 1825 * DAY_MS;
const LEAF_MS = 30 * DAY_MS;
const CHECK_MS = 60_000;
const CURRENT = '..data';

/** Changes all the files in one step, as kubelet does for a Secret: each is a link through a link that is swapped. */
export function writeTlsDir(dir: string, files: Files): void {
  mkdirSync(dir, { recursive: true, mode: 0o700 });
  const version = basename(mkdtempSync(join(dir, '..version-')));
  const link = (target: string, name: string): void => {
    symlinkSync(target, join(dir, version, 'link'));
    renameSync(join(dir, version, 'link'), join(dir, name));
  };
  for (const [name, text] of Object.entries(files)) writeFileSync(join(dir, version, name), text, { mode: 0o600 });
  link(version, CURRENT);
  for (const name of Object.keys(files)) link(join(CURRENT, name), name);
  for (const name of readdirSync(dir))
    if (name.startsWith('..version-') && name !== version) rmSync(join(dir, name), { recursive: true });
}

/** Undefined if it is missing, damaged or old. Nothing is lost with it, since every certificate is issued anew. */
async function readAuthority(dir: string): Promise<KeyPair | undefined> {
  try {
    const read = (name: string): string => readFileSync(join(dir, name), 'utf8');
    const authority = { certificate: read(FILES.certificate), key: read(FILES.key) };
    const trial = await issue(authority, { role: 'admin', name: 'trial' }, { lifetimeMs: AUTHORITY_MS });
    const { expiresAt } = new Bundle(filesOf(trial, [authority.certificate]));
    const begun = Date.parse(new X509Certificate(authority.certificate).validFrom) <= Date.now();
    return begun && expiresAt > Date.now() + AUTHORITY_RESERVE_MS ? authority : undefined;
  } catch {
    return undefined;
  }
}

/** The issuer of a local cluster. It renews every certificate when the cluster opens, and daily while it runs. */
export class Certificates {
  private readonly holders = new Map<string, Identity>();
  private renewedAt = Date.now();

  private constructor(
    private readonly dir: string,
    private readonly authority: KeyPair,
  ) {}

  static async open(dir: string, complain: (message: string) => void): Promise<Certificates> {
    const home = join(dir, 'authority');
    const authority = (await readAuthority(home)) ?? (await createAuthority({ lifetimeMs: AUTHORITY_MS }));
    writeTlsDir(home, { [FILES.certificate]: authority.certificate, [FILES.key]: authority.key });
    const certificates = new Certificates(dir, authority);
    const renew = (): void =>
      void certificates.renewIfDue().catch((error) => complain(`cannot renew the certificates: ${messageOf(error)}`));
    // By the calendar, because timers stand still while a laptop sleeps.
    setInterval(renew, CHECK_MS).unref();
    return certificates;
  }

  /** Returns the `--tls-dir` of that name. */
  async provide(name: string, identity: Identity): Promise<string> {
    const leaf = await issue(this.authority, identity, { lifetimeMs: LEAF_MS });
    writeTlsDir(join(this.dir, name), filesOf(leaf, [this.authority.certificate]));
    this.holders.set(name, identity);
    return join(this.dir, name);
  }

  async renewIfDue(): Promise<void> {
    if (Math.abs(Date.now() - this.renewedAt) < DAY_MS) return;
    for (const [name, identity] of this.holders) await this.provide(name, identity);
    this.renewedAt = Date.now();
  }
}
