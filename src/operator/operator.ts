import type { Registry } from 'prom-client';
import { connectAdmin } from '../admin/client.js';
import { systemClock } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { OwnCertificates } from './certificates/own.js';
import { AUTHORITY_SECRET } from './certificates/rotation.js';
import { Failover } from './failover/failover.js';
import type { KubeApi } from './kube/api.js';
import { Applier } from './kube/applier.js';
import { CAMPAIGN_MS, Election } from './kube/election.js';
import { Events } from './kube/events.js';
import { Loop } from './loop.js';
import { ManagerLink, outline, type Report, statusIn } from './manager-link.js';
import { operatorMetrics } from './metrics.js';
import type { OperatorOptions } from './options.js';
import { clusterInForce, Reconciler } from './reconciler.js';
import { parseSpec, type Spec, type StorageCluster } from './schema.js';
import { managerAddresses, PORTS } from './workloads/names.js';
import { CLUSTER_KIND, clustersIn, World } from './world.js';

const WATCH_MS = 250;
const ASK_MS = 3000;
const ASK_AGAIN_MS = 500;
const ASK_DEADLINE_MS = 5000;
const RETRY_MS = 2000;
const IDLE_MS = 60_000;

interface Setup {
  api: KubeApi;
  options: OperatorOptions;
  initialSpec: Spec | undefined;
  identity: string;
  ipv6: boolean;
  log: Log;
  registry: Registry;
}

/**
 * Four loops that never wait for each other: the election, the watch for dead nodes, the talk with the managers, and
 * reconciling. A standby runs the first two.
 */
export class Operator {
  private readonly loops = { elect: new Loop(), watch: new Loop(), ask: new Loop(), reconcile: new Loop() };
  private readonly election: Election;
  private readonly world: World;
  private readonly reconciler: Reconciler;
  private readonly failover: Failover;
  private readonly certificates: OwnCertificates;
  private readonly metrics: ReturnType<typeof operatorMetrics>;
  private initialSpec: Spec | undefined;
  /** The last valid spec, so that a mistake in a later one does not turn failover off. */
  private valid?: { cluster: StorageCluster; spec: Spec };
  private managers?: { key: string; link: ManagerLink };
  private connecting?: Promise<void>;
  private outline = '';
  /** Undefined until the managers have been asked in this term. */
  private report: Report | undefined;

  constructor(private readonly setup: Setup) {
    const { api, options, identity, log, ipv6, registry } = setup;
    const { namespace } = options;
    this.initialSpec = setup.initialSpec;
    this.election = new Election(api, systemClock, { namespace, lease: 'ashlar-operator', identity });
    this.world = new World(namespace, { api, log, onChange: () => this.loops.reconcile.wake() });
    this.metrics = operatorMetrics(registry, () => this.election.leading);
    const mustLead = (): void => {
      if (!this.election.leading) throw new Error('this operator no longer leads');
    };
    const onWrite = (kind: string): void => this.metrics.writes.inc({ kind });
    const common = { api, world: this.world, events: new Events(api, log, onWrite), log, onWrite };
    this.reconciler = new Reconciler({ ...common, applier: new Applier(api), options, ipv6, mustLead });
    this.certificates = new OwnCertificates({ name: identity, adminDir: options.adminTlsDir, log, registry });
    this.failover = new Failover({
      ...common,
      namespace,
      admin: () => this.managers!.link.admin,
      // A standby acts for a leader whose own node has died: waiting for its Lease would take longer than the failover.
      answersFor: (node) =>
        this.election.leading || this.world.pods.get(this.election.holder, namespace)?.spec?.nodeName === node,
      onMoved: () => this.metrics.failovers.inc(),
    });
  }

  /** A standby is ready too, or a rollout would wait for ever. */
  notReady(): string | undefined {
    return this.world.synced ? undefined : 'the API server has not answered yet';
  }

  async run(signal: AbortSignal): Promise<void> {
    const { elect, watch, ask, reconcile } = this.loops;
    this.world.watch(signal);
    void watch.run(signal, () => this.watch());
    void ask.run(signal, () => this.ask());
    await Promise.all([elect.run(signal, () => this.elect()), reconcile.run(signal, () => this.reconcile())]);
    await this.election.resign().catch((error) => this.warn(error, 'could not hand back the Lease'));
  }

  private get active(): boolean {
    return this.election.leading && this.world.current;
  }

  private async elect(): Promise<number> {
    const led = this.election.leading;
    await this.election.campaign().catch((error) => this.warn(error, 'could not reach the Lease'));
    if (this.election.leading !== led) this.setup.log.info({}, led ? 'stopped leading' : 'leading');
    if (this.election.leading && !led) this.loops.reconcile.wake();
    return CAMPAIGN_MS;
  }

  /** Keeps the link to the managers in step with the StorageCluster and the authority. */
  private connect(): Promise<void> {
    return (this.connecting ??= this.reconnect().finally(() => (this.connecting = undefined)));
  }

  private async reconnect(): Promise<void> {
    const cluster = this.world.synced ? this.inForce() : undefined;
    if (cluster?.metadata.uid !== this.valid?.cluster.metadata.uid) this.valid = undefined;
    try {
      if (cluster && cluster !== this.valid?.cluster) this.valid = { cluster, spec: parseSpec(cluster.spec) };
    } catch {
      // The reconciler says what is wrong with it.
    }
    const count = cluster?.status?.managerNodes?.length;
    const secured = this.valid?.spec.tls.enabled;
    if (secured)
      await this.certificates.refresh(this.world.secrets.get(AUTHORITY_SECRET, this.setup.options.namespace));
    const tls = secured ? this.certificates.credentials : undefined;
    const key = count && this.valid && (tls || !secured) ? `${count} ${secured}` : undefined;
    if (key === this.managers?.key) return;
    this.managers?.link.close();
    const client = (address: string) => connectAdmin([address], { deadlineMs: ASK_DEADLINE_MS, tls });
    this.managers = key ? { key, link: new ManagerLink(managerAddresses(count!, PORTS.admin).map(client)) } : undefined;
  }

  private async watch(): Promise<number> {
    try {
      await this.connect();
      const status = await this.managers?.link.status().catch(() => undefined);
      const managerNodes = this.inForce()?.status?.managerNodes;
      if (!status?.majority || !this.valid || !managerNodes) return WATCH_MS;
      this.failover.tick(status, this.valid.spec, managerNodes);
      if (this.outline !== (this.outline = outline(status))) this.loops.ask.wake();
      // A status costs the manager a look at every chunk.
      return Math.min(4 * WATCH_MS, WATCH_MS + status.volumes.total / 4);
    } catch (error) {
      this.warn(error, 'could not watch the nodes');
      return RETRY_MS;
    }
  }

  private async ask(): Promise<number> {
    if (!this.active || !this.inForce()?.status?.managerNodes) {
      this.report = undefined;
      return ASK_AGAIN_MS;
    }
    await this.connect().catch((error) => this.warn(error, 'could not connect to the managers'));
    const link = this.managers?.link;
    this.report = link ? await link.exchange(this.world.nodes.list()) : { silence: 'the operator cannot ask them yet' };
    this.loops.reconcile.wake();
    return statusIn(this.report) ? ASK_MS : ASK_AGAIN_MS;
  }

  private async reconcile(): Promise<number> {
    // A new leader hears the managers out first, so that it does not call a running cluster unready.
    if (!this.active || (!this.report && this.inForce()?.status?.managerNodes)) return IDLE_MS;
    try {
      await this.createInitialCluster();
      await this.reconciler.reconcile(this.report ?? { silence: 'they are being created' }, this.managers?.link.admin);
      this.metrics.reconciles.inc({ result: 'ok' });
      return IDLE_MS;
    } catch (error) {
      this.metrics.reconciles.inc({ result: 'error' });
      this.warn(error, 'could not reconcile');
      return RETRY_MS;
    }
  }

  /** One `kubectl apply` cannot create both a CRD and a resource of its kind, so plain manifests leave it to this. */
  private async createInitialCluster(): Promise<void> {
    const { api, options } = this.setup;
    if (this.initialSpec && !this.inForce()) {
      const cluster = { ...CLUSTER_KIND, metadata: { name: 'ashlar' }, spec: this.initialSpec };
      await api.create(clustersIn(options.namespace), cluster);
    }
    this.initialSpec = undefined;
  }

  private inForce() {
    return clusterInForce(this.world.clusters.list(), this.setup.options.namespace);
  }

  private warn(error: unknown, message: string): void {
    this.setup.log.warn({ error: messageOf(error) }, message);
  }
}
