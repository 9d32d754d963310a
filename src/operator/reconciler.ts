import { isDeepStrictEqual } from 'node:util';
import type { V1Node } from '@kubernetes/client-node';
import { AshlarError, messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { figures, notReady, readiness, redundancy, stamp, type Verdict } from './conditions.js';
import type { KubeApi } from './kube/api.js';
import { Applier } from './kube/applier.js';
import { findHomes, homeLabel, type Homes } from './manager-homes.js';
import type { Report } from './manager-link.js';
import type { OperatorOptions } from './options.js';
import { parseSpec, type Spec, type Status, type StorageCluster } from './schema.js';
import { workloads } from './workloads/all.js';
import { CLUSTER_KIND, clustersIn, type World } from './world.js';

/** The one StorageCluster that counts: the oldest in the namespace, or of two as old the one already running. */
export function clusterInForce(clusters: StorageCluster[], namespace: string): StorageCluster | undefined {
  const rank = ({ metadata, status }: StorageCluster): string =>
    `${String(metadata.creationTimestamp)} ${status?.managerNodes ? 0 : 1} ${metadata.name}`;
  return clusters
    .filter(({ metadata }) => metadata.namespace === namespace)
    .sort((a, b) => (rank(a) < rank(b) ? -1 : 1))[0];
}

export interface Surroundings {
  api: KubeApi;
  world: World;
  options: OperatorOptions;
  ipv6: boolean;
  log: Log;
  /** Throws once this process may no longer write. */
  mustLead: () => void;
  onWrite: (kind: string) => void;
}

/**
 * Makes Kubernetes match the StorageCluster. It deletes nothing and sets no finalizer: the workloads belong to the
 * resource and are collected with it, and the data belongs to nothing.
 */
export class Reconciler {
  private readonly applier: Applier;

  constructor(private readonly on: Surroundings) {
    this.applier = new Applier(on.api);
  }

  async reconcile(report: Report): Promise<void> {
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
    if (chosen && !('deletionTimestamp' in chosen.metadata)) await this.converge(chosen, report);
  }

  private async converge(cluster: StorageCluster, report: Report): Promise<void> {
    const { world } = this.on;
    let spec: Spec;
    try {
      spec = parseSpec(cluster.spec);
    } catch (error) {
      if (!(error instanceof AshlarError)) throw error;
      return this.setStatus(cluster, [notReady('InvalidSpec', error.message)]);
    }

    let homes: Homes;
    try {
      homes = await this.settleManagers(spec, cluster.status?.managerNodes);
      if ('nodes' in homes) await this.applyWorkloads(cluster, spec, homes.nodes);
    } catch (error) {
      await this.setStatus(cluster, [notReady('ApplyFailed', messageOf(error))]);
      throw error;
    }
    if ('reason' in homes) return this.setStatus(cluster, [notReady(homes.reason, homes.message)]);

    const observed = { spec, nodes: world.nodes.list(), pods: world.pods.list(), managerNodes: homes.nodes, report };
    await this.setStatus(cluster, [readiness(observed), redundancy(observed)], {
      managerNodes: homes.nodes,
      ...('status' in report && report.status.majority ? figures(report.status) : {}),
    });
  }

  /** Each manager's node is labelled before its pod exists. */
  private async settleManagers(spec: Spec, recorded: string[] | undefined): Promise<Homes> {
    const { api, world } = this.on;
    const cached = findHomes(spec, world.nodes.list(), recorded);
    if ('reason' in cached || cached.unlabelled.length === 0) return cached;
    // The cache may not show the labels of a moment ago, and a second choice could differ from the first.
    const homes = findHomes(spec, (await api.get<{ items: V1Node[] }>(world.nodes.path)).items, recorded);
    for (const { node, id } of 'unlabelled' in homes ? homes.unlabelled : []) {
      this.on.mustLead();
      await api.merge(`${world.nodes.path}/${node}`, { metadata: { labels: { [homeLabel(id)]: `${spec.managers}` } } });
      this.wrote('Node', node);
    }
    return homes;
  }

  private async applyWorkloads({ metadata }: StorageCluster, spec: Spec, managerNodes: string[]): Promise<void> {
    const { world, options, ipv6 } = this.on;
    const ownerReferences = [{ ...CLUSTER_KIND, name: metadata.name, uid: metadata.uid, controller: true }];
    for (const object of workloads({ spec, options, ipv6 }, managerNodes)) {
      this.on.mustLead();
      const owned = { ...object, metadata: { ...object.metadata, ownerReferences } };
      if (await this.applier.ensure(world.owned[object.kind!]!, owned)) this.wrote(object.kind!, owned.metadata.name!);
    }
  }

  private async setStatus(cluster: StorageCluster, verdicts: Verdict[], facts: Status = {}): Promise<void> {
    const { name, namespace, generation } = cluster.metadata;
    const { managerNodes } = cluster.status ?? {};
    const status: Status = {
      ...(managerNodes && { managerNodes }),
      ...facts,
      observedGeneration: generation,
      conditions: stamp(cluster, verdicts, new Date()),
    };
    if (isDeepStrictEqual(status, cluster.status)) return;
    this.on.mustLead();
    const object = { ...CLUSTER_KIND, metadata: { name, namespace }, status };
    await this.on.api.apply(`${clustersIn(namespace)}/${name}/status`, object);
    this.wrote(CLUSTER_KIND.kind, name, { conditions: verdicts });
  }

  private wrote(kind: string, name: string, detail?: object): void {
    this.on.onWrite(kind);
    this.on.log.info({ kind, name, ...detail }, 'wrote');
  }
}
