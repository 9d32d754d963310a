import type { KubernetesObject } from '@kubernetes/client-node';
import type { KubeApi } from './api.js';
import type { Cache } from './cache.js';

/** Changes when anyone edits the object, but not when its status does. */
const revisionOf = ({ metadata }: KubernetesObject): string =>
  `${metadata?.uid}/${metadata?.generation ?? metadata?.resourceVersion}`;

/** Applies an object only if it, or what is wanted of it, has changed since it was last applied. */
export class Applier {
  private readonly applied = new Map<string, { wanted: string; revision: string }>();

  constructor(private readonly api: KubeApi) {}

  /** Returns whether it had to write. */
  async ensure(cache: Cache<KubernetesObject>, object: KubernetesObject): Promise<boolean> {
    const { name, namespace } = object.metadata!;
    const path = `${cache.path}/${name}`;
    const [live, last, wanted] = [cache.get(name!, namespace), this.applied.get(path), JSON.stringify(object)];
    if (live && last?.wanted === wanted && last.revision === revisionOf(live)) return false;
    this.applied.set(path, { wanted, revision: revisionOf(cache.remember(await this.api.apply(path, object))) });
    return true;
  }

  async remove(cache: Cache<KubernetesObject>, { metadata }: KubernetesObject): Promise<void> {
    const path = `${cache.path}/${metadata!.name}`;
    await this.api.delete(path, metadata!.uid!);
    this.applied.delete(path);
  }
}
