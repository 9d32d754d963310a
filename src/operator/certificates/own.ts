import { rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { V1Secret } from '@kubernetes/client-node';
import type { Registry } from 'prom-client';
import type { Log } from '../../base/log.js';
import { observeTls } from '../../signals/tls.js';
import { filesOf, issue } from '../../tls/authority.js';
import { Credentials } from '../../tls/credentials.js';
import { authoritiesIn, DAY_MS, trusted } from './rotation.js';

const LIFETIME_MS = 30 * DAY_MS;

/** An operator's own certificate, and one for the CLI in its pod. Each operator reads the authority and issues them. */
export class OwnCertificates {
  credentials: Credentials | undefined;
  private made?: { from: V1Secret; at: number };

  constructor(private readonly setup: { name: string; adminDir?: string; log: Log; registry: Registry }) {}

  async refresh(secret: V1Secret | undefined): Promise<void> {
    const { name, adminDir, log, registry } = this.setup;
    if (!secret || (this.made?.from === secret && Date.now() - this.made.at < DAY_MS)) return;
    const authorities = authoritiesIn(secret);
    if (!authorities) return;
    const filesFor = async (role: 'operator' | 'admin') =>
      filesOf(await issue(authorities.signer, { role, name }, { lifetimeMs: LIFETIME_MS }), trusted(authorities));

    const own = await filesFor('operator');
    if (this.credentials) this.credentials.replace(own);
    else observeTls(registry, (this.credentials = new Credentials(own, log)));
    this.made = { from: secret, at: Date.now() };
    if (!adminDir) return;
    for (const [file, text] of Object.entries(await filesFor('admin'))) {
      await writeFile(join(adminDir, '.next'), text, { mode: 0o600 });
      await rename(join(adminDir, '.next'), join(adminDir, file));
    }
  }
}
