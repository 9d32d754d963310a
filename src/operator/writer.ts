import type { KubernetesObject } from '@kubernetes/client-node';
import type { Log } from '../base/log.js';
import type { KubeApi } from './kube/api.js';
import type { Applier } from './kube/applier.js';
import type { Cache } from './kube/cache.js';
import { type Events, type Notice, referTo } from './kube/events.js';
import type { StorageCluster } from './schema.js';
import { OUR_LABELS } from './workloads/names.js';
import { CLUSTER_KIND, type World } from './world.js';

export interface Means {
  api: KubeApi;
  applier: Applier;
  world: World;
  events: Events;
  log: Log;
  /** Throws once this process may no longer write. */
  mustLead: () => void;
  onWrite: (kind: string) => void;
}

/** The leader's writes on behalf of one StorageCluster. What it creates belongs to that, and is collected with it. */
export class Writer {
  readonly world: World;

  constructor(
    private readonly means: Means,
    readonly cluster: StorageCluster,
  ) {
    this.world = means.world;
  }

  named(apiVersion: string, kind: string, name: string): KubernetesObject {
    return { apiVersion, kind, metadata: { name, namespace: this.cluster.metadata.namespace, labels: OUR_LABELS } };
  }

  find<T extends KubernetesObject>(kind: string, name: string): T | undefined {
    return this.world.owned[kind]!.get(name, this.cluster.metadata.namespace) as T | undefined;
  }

  /** Writes only if the object, or what is wanted of it, has changed. */
  async apply(object: KubernetesObject): Promise<void> {
    this.means.mustLead();
    if (await this.means.applier.ensure(this.world.owned[object.kind!]!, this.own(object))) this.wrote(object);
  }

  /** Replaces the object as it is in the cache, or creates it if it is not there. Fails if the cache was wrong. */
  async swap(object: KubernetesObject): Promise<void> {
    const { api } = this.means;
    const [cache, name] = [this.world.owned[object.kind!]!, object.metadata!.name!];
    const resourceVersion = this.find(object.kind!, name)?.metadata?.resourceVersion;
    const owned = this.own({ ...object, metadata: { ...object.metadata, resourceVersion } });
    this.means.mustLead();
    cache.remember(
      await (resourceVersion ? api.replace(`${cache.path}/${name}`, owned) : api.create(cache.path, owned)),
    );
    this.wrote(object);
  }

  async patch<T extends KubernetesObject>(kind: string, cache: Cache<T>, { metadata }: T, patch: object) {
    this.means.mustLead();
    cache.remember(await this.means.api.merge(`${cache.path}/${metadata!.name}`, patch));
    this.wrote({ kind, metadata });
  }

  async remove(kind: string, object: KubernetesObject): Promise<void> {
    this.means.mustLead();
    await this.means.applier.remove(kind === 'Pod' ? this.world.pods : this.world.owned[kind]!, object);
    this.wrote({ kind, metadata: object.metadata }, 'deleted');
  }

  /** An event on the StorageCluster. */
  announce(type: Notice['type'], reason: string, message: string): void {
    const about = referTo(CLUSTER_KIND.kind, this.cluster, CLUSTER_KIND.apiVersion);
    this.means.events.emit({ about, type, reason, message });
  }

  private own(object: KubernetesObject): KubernetesObject {
    const { name, uid } = this.cluster.metadata;
    const ownerReferences = [{ ...CLUSTER_KIND, name, uid, controller: true }];
    return { ...object, metadata: { ...object.metadata, ownerReferences } };
  }

  private wrote({ kind, metadata }: KubernetesObject, verb = 'wrote'): void {
    this.means.onWrite(kind!);
    this.means.log.info({ kind, name: metadata!.name }, verb);
  }
}
