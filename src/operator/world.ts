import type { KubernetesObject, V1Node, V1Pod, V1Secret } from '@kubernetes/client-node';
import { Cache, type CacheOptions } from './kube/cache.js';
import { GROUP, type StorageCluster, VERSION } from './schema.js';
import { OURS } from './workloads/names.js';

export const CLUSTER_KIND = { apiVersion: `${GROUP}/${VERSION}`, kind: 'StorageCluster' };
export const clustersIn = (namespace: string): string =>
  `/apis/${GROUP}/${VERSION}/namespaces/${namespace}/storageclusters`;

/** Everything in Kubernetes that the operator watches. */
export class World {
  readonly clusters: Cache<StorageCluster>;
  readonly nodes: Cache<V1Node>;
  readonly pods: Cache<V1Pod>;
  readonly secrets: Cache<V1Secret>;
  /** By kind. */
  readonly owned: Record<string, Cache<KubernetesObject>>;

  constructor(namespace: string, options: CacheOptions) {
    const ours = <T extends KubernetesObject>(api: string, plural: string) =>
      new Cache<T>(`${api}/namespaces/${namespace}/${plural}`, options, OURS);
    this.clusters = new Cache(`/apis/${GROUP}/${VERSION}/storageclusters`, options);
    this.nodes = new Cache('/api/v1/nodes', options);
    // The operator's own pods too.
    this.pods = new Cache(`/api/v1/namespaces/${namespace}/pods`, options, 'app.kubernetes.io/name=ashlar');
    this.secrets = ours('/api/v1', 'secrets');
    this.owned = {
      Secret: this.secrets,
      PodDisruptionBudget: ours('/apis/policy/v1', 'poddisruptionbudgets'),
      Service: ours('/api/v1', 'services'),
      Deployment: ours('/apis/apps/v1', 'deployments'),
      DaemonSet: ours('/apis/apps/v1', 'daemonsets'),
    };
  }

  private get caches() {
    return [this.clusters, this.nodes, this.pods, ...Object.values(this.owned)];
  }

  get synced(): boolean {
    return this.caches.every((cache) => cache.synced);
  }

  get current(): boolean {
    return this.caches.every((cache) => cache.current);
  }

  watch(signal: AbortSignal): void {
    for (const cache of this.caches) void cache.run(signal);
  }
}
