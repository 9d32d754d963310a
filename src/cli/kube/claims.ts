import type { V1PersistentVolume, V1PersistentVolumeClaim } from '@kubernetes/client-node';
import type { Claim, VolumeSpec } from '../../admin/api.js';
import { AshlarError } from '../../base/errors.js';
import { quote } from '../../base/units.js';
import { CSI_DRIVER } from '../../operator/workloads/names.js';
import { find, type Kube, listOf } from './config.js';

const VOLUMES = '/api/v1/persistentvolumes';
const NAME = /^[a-z0-9]([-a-z0-9.]{0,251}[a-z0-9])?$/;

const claimsIn = (namespace: string): string => `/api/v1/namespaces/${namespace}/persistentvolumeclaims`;
const handleOf = ({ spec }: V1PersistentVolume): string | undefined =>
  spec?.csi?.driver === CSI_DRIVER ? spec.csi.volumeHandle : undefined;

/** How a volume that was made outside Kubernetes is offered to pods. */
export interface Offer {
  claim: string;
  block?: boolean;
  storageClass: string;
}

/** Ashlar's volumes as Kubernetes knows them. */
export class Claims {
  constructor(private readonly kube: Kube) {}

  /** The volume behind `NAME`, `pvc/NAME` or `NAMESPACE/NAME`. */
  async volumeOf(text: string): Promise<string> {
    const { kube } = this;
    const { namespace, name } = this.parse(text);
    const claim = await find<V1PersistentVolumeClaim>(kube, `${claimsIn(namespace)}/${name}`);
    if (!claim) {
      const neither = text.includes('/') ? '' : `no volume named ${quote(text)}, and `;
      throw new AshlarError('not-found', `there is ${neither}no claim ${name} in the namespace ${namespace}`);
    }
    const bound =
      claim.spec?.volumeName && (await find<V1PersistentVolume>(kube, `${VOLUMES}/${claim.spec.volumeName}`));
    const which = `the claim ${namespace}/${name}`;
    if (!bound) throw new AshlarError('not-found', `${which} has no volume yet: it gets one when a pod first uses it`);
    const handle = handleOf(bound);
    if (!handle)
      throw new AshlarError('not-found', `${which} is bound to ${bound.metadata!.name}, which is not Ashlar's`);
    return handle;
  }

  /** By volume: its PersistentVolume, and the claim that this is bound to. */
  async all(): Promise<Map<string, { persistentVolume: string; claim: Claim | null }>> {
    const entries = (await listOf<V1PersistentVolume>(this.kube, VOLUMES)).flatMap((volume) => {
      const [handle, { namespace, name } = {}] = [handleOf(volume), volume.spec?.claimRef];
      const claim = namespace && name && volume.status?.phase !== 'Released' ? { namespace, name } : null;
      return handle ? [[handle, { persistentVolume: volume.metadata!.name!, claim }] as const] : [];
    });
    return new Map(entries);
  }

  /** Fails as `offer` would, and changes nothing. */
  async rehearse(volume: VolumeSpec, offer: Offer): Promise<void> {
    await this.create(volume, offer, '?dryRun=All');
  }

  /** Creates a claim, and the PersistentVolume that binds it to the volume. */
  offer(volume: VolumeSpec, offer: Offer): Promise<Claim> {
    return this.create(volume, offer, '');
  }

  private async create(volume: VolumeSpec, offer: Offer, query: string): Promise<Claim> {
    const { kube } = this;
    const claim = this.parse(offer.claim);
    const storage = String(volume.sizeBytes);
    const common = {
      storageClassName: offer.storageClass,
      volumeMode: offer.block ? 'Block' : 'Filesystem',
      accessModes: [offer.block && volume.shared ? 'ReadWriteMany' : 'ReadWriteOnce'],
    };
    const persistentVolume: V1PersistentVolume = {
      metadata: { generateName: 'ashlar-', annotations: { 'pv.kubernetes.io/provisioned-by': CSI_DRIVER } },
      spec: {
        ...common,
        capacity: { storage },
        claimRef: claim,
        persistentVolumeReclaimPolicy: 'Retain',
        csi: { driver: CSI_DRIVER, volumeHandle: volume.name },
      },
    };
    const { metadata } = await kube.explained(kube.api.create<V1PersistentVolume>(VOLUMES + query, persistentVolume));
    const spec = { ...common, volumeName: metadata!.name, resources: { requests: { storage } } };
    await kube.explained(kube.api.create(claimsIn(claim.namespace) + query, { metadata: claim, spec }));
    return claim;
  }

  /** What passes is safe in a URL's path. */
  private parse(text: string): Claim {
    const words = text.split('/');
    const [name = '', prefix = 'pvc'] = words.toReversed();
    const namespace = ['pvc', 'persistentvolumeclaim'].includes(prefix) ? this.kube.namespace : prefix;
    if (!NAME.test(namespace)) throw new AshlarError('invalid', `${quote(namespace)} is not a namespace's name`);
    if (words.length <= 2 && NAME.test(name)) return { namespace, name };
    throw new AshlarError('invalid', `${quote(text)} is not a claim's name: write NAME, pvc/NAME or NAMESPACE/NAME`);
  }
}
