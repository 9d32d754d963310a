import type { Clock } from '../../base/clock.js';
import { failedWith, type KubeApi } from './api.js';

export interface Lease {
  metadata: { name: string; resourceVersion?: string };
  spec?: {
    holderIdentity?: string;
    leaseDurationSeconds?: number;
    acquireTime?: string;
    renewTime?: string;
    leaseTransitions?: number;
  };
}

export const leasesIn = (namespace: string): string => `/apis/coordination.k8s.io/v1/namespaces/${namespace}/leases`;

const LEASE_MS = 15_000;
/** A leader stands down well before anyone else may take over. */
const LEAD_MS = 10_000;
/** How often to call `campaign`. */
export const CAMPAIGN_MS = 2000;

/**
 * Leader election by a Lease. Expiry is judged by how long this process has seen the Lease unchanged, never by the
 * times written in it, so clocks need not agree.
 */
export class Election {
  private readonly collection: string;
  private seen = { version: '', at: 0 };
  private leadsUntil = -Infinity;
  /** Who held the Lease when it was last read. */
  holder = '';

  constructor(
    private readonly api: Pick<KubeApi, 'get' | 'create' | 'replace'>,
    private readonly clock: Clock,
    private readonly who: { namespace: string; lease: string; identity: string },
  ) {
    this.collection = leasesIn(who.namespace);
  }

  get leading(): boolean {
    return this.clock.now() < this.leadsUntil;
  }

  /** Takes or renews the Lease if it may. */
  async campaign(): Promise<void> {
    const started = this.clock.now();
    const lease = await this.read();
    const { holderIdentity, leaseDurationSeconds = 0, leaseTransitions = -1 } = lease.spec ?? {};
    const version = lease.metadata.resourceVersion ?? '';
    if (version !== this.seen.version) this.seen = { version, at: this.clock.now() };
    this.holder = holderIdentity ?? '';
    const ours = holderIdentity === this.who.identity;
    if (!ours) this.leadsUntil = -Infinity;
    if (holderIdentity && !ours && this.clock.now() < this.seen.at + leaseDurationSeconds * 1000) return;

    const now = new Date().toISOString().replace('Z', '000Z');
    const term = ours ? lease.spec : { acquireTime: now, leaseTransitions: leaseTransitions + 1 };
    const spec = { ...term, holderIdentity: this.who.identity, leaseDurationSeconds: LEASE_MS / 1000, renewTime: now };
    if (await this.write({ ...lease, spec })) this.leadsUntil = started + LEAD_MS;
  }

  /** Hands the Lease back, so that a successor need not wait for it to expire. */
  async resign(): Promise<void> {
    this.leadsUntil = -Infinity;
    const lease = await this.read();
    if (lease.spec?.holderIdentity !== this.who.identity) return;
    await this.write({ ...lease, spec: { ...lease.spec, holderIdentity: '' } });
  }

  private async read(): Promise<Lease> {
    try {
      return await this.api.get<Lease>(`${this.collection}/${this.who.lease}`);
    } catch (error) {
      if (failedWith(error, 404)) return { metadata: { name: this.who.lease } };
      throw error;
    }
  }

  /** False if another candidate wrote first. */
  private async write(lease: Lease): Promise<boolean> {
    try {
      if (lease.metadata.resourceVersion) await this.api.replace(`${this.collection}/${this.who.lease}`, lease);
      else await this.api.create(this.collection, lease);
      return true;
    } catch (error) {
      if (failedWith(error, 409)) return false;
      throw error;
    }
  }
}
