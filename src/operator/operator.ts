import type { Registry } from 'prom-client';
import { connectAdmin } from '../admin/client.js';
import { systemClock } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import type { KubeApi } from './kube/api.js';
import { CAMPAIGN_MS, Election } from './kube/election.js';
import { Loop } from './loop.js';
import { ManagerLink, type Report } from './manager-link.js';
import { operatorMetrics } from './metrics.js';
import type { OperatorOptions } from './options.js';
import { clusterInForce, Reconciler } from './reconciler.js';
import type { Spec } from './schema.js';
import { managerAddresses, PORTS } from './workloads/names.js';
import { CLUSTER_KIND, clustersIn, World } from './world.js';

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

/** Three loops that never wait for each other: the election, the talk with the managers, and reconciling. */
export class Operator {
  private readonly loops = { elect: new Loop(), ask: new Loop(), reconcile: new Loop() };
  private readonly election: Election;
  private readonly world: World;
  private readonly reconciler: Reconciler;
  private readonly metrics: ReturnType<typeof operatorMetrics>;
  private initialSpec: Spec | undefined;
  private managers?: { count: number; link: ManagerLink; close(): void };
  /** Undefined until the managers have been asked in this term. */
  private report: Report | undefined;

  constructor(private readonly setup: Setup) {
    const { api, options, identity, log, ipv6 } = setup;
    const { namespace } = options;
    this.initialSpec = setup.initialSpec;
    this.election = new Election(api, systemClock, { namespace, lease: 'ashlar-operator', identity });
    this.world = new World(namespace, { api, log, onChange: () => this.loops.reconcile.wake() });
    this.metrics = operatorMetrics(setup.registry, () => this.election.leading);
    const mustLead = (): void => {
      if (!this.election.leading) throw new Error('this operator no longer leads');
    };
    const onWrite = (kind: string): void => this.metrics.writes.inc({ kind });
    this.reconciler = new Reconciler({ api, world: this.world, options, ipv6, log, mustLead, onWrite });
  }

  /** A standby is ready too, or a rollout would wait for ever. */
  notReady(): string | undefined {
    return this.world.synced ? undefined : 'the API server has not answered yet';
  }

  async run(signal: AbortSignal): Promise<void> {
    const { elect, ask, reconcile } = this.loops;
    this.world.watch(signal);
    void ask.run(signal, () => this.ask());
    await Promise.all([elect.run(signal, () => this.elect()), reconcile.run(signal, () => this.reconcile())]);
    await this.election.resign().catch((error) => this.warn(error, 'could not hand back the Lease'));
  }

  private get active(): boolean {
    return this.election.leading && this.world.synced;
  }

  private async elect(): Promise<number> {
    const led = this.election.leading;
    await this.election.campaign().catch((error) => this.warn(error, 'could not reach the Lease'));
    if (this.election.leading !== led) this.setup.log.info({}, led ? 'stopped leading' : 'leading');
    if (this.election.leading && !led) this.loops.reconcile.wake();
    return CAMPAIGN_MS;
  }

  private async ask(): Promise<number> {
    const count = this.inForce()?.status?.managerNodes?.length;
    if (!this.active || count !== this.managers?.count) {
      this.managers?.close();
      this.managers = this.report = undefined;
    }
    if (!this.active || !count) return ASK_AGAIN_MS;
    if (!this.managers) {
      const admin = connectAdmin(managerAddresses(count, PORTS.admin), { deadlineMs: ASK_DEADLINE_MS });
      this.managers = { count, link: new ManagerLink(admin), close: () => admin.close() };
    }
    const report = (this.report = await this.managers.link.exchange(this.world.nodes.list()));
    this.loops.reconcile.wake();
    return 'status' in report && report.status.majority ? ASK_MS : ASK_AGAIN_MS;
  }

  private async reconcile(): Promise<number> {
    // A new leader hears the managers out first, so that it does not call a running cluster unready.
    if (!this.active || (!this.report && this.inForce()?.status?.managerNodes)) return IDLE_MS;
    try {
      await this.createInitialCluster();
      await this.reconciler.reconcile(this.report ?? { silence: 'they are being created' });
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
