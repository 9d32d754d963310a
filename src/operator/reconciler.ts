import { isDeepStrictEqual } from 'node:util';
import type { Admin } from '../admin/api.js';
import { AshlarError, messageOf } from '../base/errors.js';
import { Issuer } from './certificates/issuer.js';
import { drainability, figures, notReady, readiness, redundancy, stamp, type Verdict } from './conditions.js';
import type { Drains } from './drain.js';
import { unlessMissing } from './kube/api.js';
import { referTo } from './kube/events.js';
import { type Report, statusIn } from './manager-link.js';
import type { OperatorOptions } from './options.js';
import { place } from './placing.js';
import { run } from './running.js';
import { parseSpec, type Spec, type Status, type StorageCluster } from './schema.js';
import { workloads } from './workloads/all.js';
import { CLUSTER_KIND, clustersIn } from './world.js';
import { type Means, Writer } from './writer.js';

/** The one StorageCluster that counts: the oldest in the namespace, or of two as old the one already running. */
export function clusterInForce(clusters: StorageCluster[], namespace: string): StorageCluster | undefined {
  const rank = ({ metadata, status }: StorageCluster): string =>
    `${String(metadata.creationTimestamp)} ${status?.managerNodes ? 0 : 1} ${metadata.name}`;
  return clusters
    .filter(({ metadata }) => metadata.namespace === namespace)
    .sort((a, b) => (rank(a) < rank(b) ? -1 : 1))[0];
}

const DISCOVERY_MS = 20_000;
/** Reasons for which a condition is false in the ordinary course of things. */
const ROUTINE = /^(Waiting|Replacing|Emptying|NodesNeeded|TlsDisabled)/;

/**
 * Makes Kubernetes match the StorageCluster. It deletes no data and sets no finalizer: the workloads belong to the
 * resource and are collected with it, and the data belongs to nothing.
 */
export class Reconciler {
  private readonly issuer = new Issuer();
  private snapshots = { served: false, askedAt: -Infinity };

  constructor(private readonly on: Means & { options: OperatorOptions; ipv6: boolean }) {}

  async reconcile(report: Report, admin: Admin | undefined): Promise<void> {
    const { world, options } = this.on;
    const chosen = clusterInForce(world.clusters.list(), options.namespace);
    for (const other of world.clusters.list().filter((cluster) => cluster !== chosen)) {
      const refusal = chosen
        ? notReady(
            'Duplicate',
            `only one StorageCluster is served, and that is ${options.namespace}/${chosen.metadata.name}`,
          )
        : notReady('WrongNamespace', `create the StorageCluster in the operator's namespace, ${options.namespace}`);
      await this.setStatus(other, [refusal]);
    }
    // What is made for a resource that is being deleted would hold up its deletion.
    if (!chosen || 'deletionTimestamp' in chosen.metadata) return;

    let spec: Spec;
    try {
      spec = parseSpec(chosen.spec);
    } catch (error) {
      if (!(error instanceof AshlarError)) throw error;
      return this.setStatus(chosen, [notReady('InvalidSpec', error.message)]);
    }
    const { verdicts, facts } = await this.converge(chosen, spec, report, admin).catch(async (error: Error) => {
      await this.setStatus(chosen, [notReady('ApplyFailed', messageOf(error))]);
      throw error;
    });
    await this.setStatus(chosen, verdicts, facts);
  }

  private async converge(
    cluster: StorageCluster,
    spec: Spec,
    report: Report,
    admin: Admin | undefined,
  ): Promise<{ verdicts: Verdict[]; facts?: Status }> {
    const { world, options, ipv6 } = this.on;
    const writer = new Writer(this.on, cluster);
    const status = statusIn(report);
    const placed = await place(writer, spec, status && admin && { status, admin });
    if ('reason' in placed) return { verdicts: [notReady(placed.reason, placed.message)] };

    const { sites, leavingServers } = placed;
    const managerNodes = sites.managers.map(({ node }) => node);
    const wanted = workloads({ spec, options, ipv6, snapshots: await this.servesSnapshots() }, sites);
    const secured = await this.issuer.ensure(writer, spec, wanted.identities);
    const { rollout, drains } = await run(writer, wanted, { spec, report, managerNodes });
    this.explain(drains);

    const observed = {
      nodes: world.nodes.list(),
      pods: world.pods.list(),
      managerNodes,
      servers: sites.servers,
      report,
    };
    return {
      verdicts: [readiness(observed), redundancy(observed), rollout, placed.verdict, drainability(drains), secured],
      facts: {
        managerNodes,
        managerDirs: sites.managers.map(({ dir }) => dir),
        leavingServers,
        ...(status && figures(status)),
      },
    };
  }

  private async servesSnapshots(): Promise<boolean> {
    if (performance.now() - this.snapshots.askedAt >= DISCOVERY_MS) {
      const found = await unlessMissing(this.on.api.get('/apis/snapshot.storage.k8s.io/v1'));
      this.snapshots = { served: found !== undefined, askedAt: performance.now() };
    }
    return this.snapshots.served;
  }

  /** On the node, which is where someone whose drain hangs will look. */
  private explain({ held }: Drains): void {
    const { events, world } = this.on;
    const waiting = held.filter(({ node, cordoned }) => cordoned && world.nodes.get(node));
    events.stand(
      'drains',
      waiting.map(({ node, why }) => ({
        about: referTo('Node', world.nodes.get(node)!),
        type: 'Warning',
        reason: 'DrainWaits',
        message: `a drain of ${node} waits: ${why}`,
      })),
    );
  }

  private async setStatus(cluster: StorageCluster, verdicts: Verdict[], facts: Status = {}): Promise<void> {
    const { api, world } = this.on;
    const { name, namespace, generation } = cluster.metadata;
    const { managerNodes, managerDirs, leavingServers, conditions } = cluster.status ?? {};
    const status: Status = {
      ...(managerNodes && { managerNodes }),
      ...(managerDirs && { managerDirs }),
      ...(leavingServers && { leavingServers }),
      ...facts,
      observedGeneration: generation,
      conditions: stamp(cluster, verdicts, new Date()),
    };
    if (isDeepStrictEqual(status, cluster.status)) return;
    this.on.mustLead();
    const object = { ...CLUSTER_KIND, metadata: { name, namespace }, status };
    world.clusters.remember(await api.apply(`${clustersIn(namespace)}/${name}/status`, object));
    this.on.onWrite(CLUSTER_KIND.kind);

    for (const { type, status, reason, message } of verdicts) {
      if (conditions?.some((old) => old.type === type && old.reason === reason)) continue;
      const severity = status === 'True' || ROUTINE.test(reason) ? 'Normal' : 'Warning';
      new Writer(this.on, cluster).announce(severity, reason, `${type} is ${status}: ${message}`);
    }
  }
}
