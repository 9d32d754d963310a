import type { V1Pod, V1Secret } from '@kubernetes/client-node';
import { createAuthority, filesOf, issue } from '../../tls/authority.js';
import { digestOf } from '../../tls/bundle.js';
import { FILES, type Identity } from '../../tls/identity.js';
import { some, type Verdict, verdictOn } from '../conditions.js';
import { unlessMissing } from '../kube/api.js';
import { isReady } from '../nodes.js';
import { tlsStateOf } from '../probes.js';
import type { Spec } from '../schema.js';
import type { Writer } from '../writer.js';
import {
  advance,
  asData,
  type Authorities,
  authoritiesIn,
  AUTHORITY_MS,
  AUTHORITY_SECRET,
  dataOf,
  DAY_MS,
  filesIn,
  keepUntil,
  ROTATE,
  trusted,
  wantsNewAuthority,
} from './rotation.js';

/** Any change to a pod makes kubelet refresh its Secrets at once, which otherwise takes it a minute or two. */
const NUDGE = 'ashlar.storage/certificate';
const ROUND_MS = 2000;
const verdict = verdictOn('Secured');

/** Keeps the authority, and a Secret for each identity, current. */
export class Issuer {
  /** A Secret that changes is a new object, and so is read again. */
  private readonly checked = new WeakMap<V1Secret, { basis: string; until: number }>();
  /** The last time that the pods were asked, and how many times in a row none was behind. */
  private round = { at: -Infinity, behind: [] as string[], clean: 0 };

  async ensure(writer: Writer, { tls }: Spec, identities: Map<string, Identity>): Promise<Verdict> {
    if (!tls.enabled) return verdict('False', 'TlsDisabled', 'spec.tls.enabled is false');
    const authorities = await this.ensureAuthority(writer);
    for (const [name, identity] of identities) {
      await this.ensureLeaf(writer, name, identity, authorities, tls.certificateDays * DAY_MS);
    }
    if (!authorities.next && !authorities.former) {
      return verdict('True', 'Issued', 'every part has a certificate of the one authority');
    }
    if (performance.now() - this.round.at >= ROUND_MS) {
      const behind = await this.podsBehind(writer);
      this.round = { at: performance.now(), behind, clean: behind.length > 0 ? 0 : this.round.clean + 1 };
    }
    // In the first clean round, a pod may have connected with its old certificate to one that had already answered.
    if (this.round.clean >= 2) {
      this.round.clean = 0;
      await this.store(writer, advance(authorities));
    }
    const { behind } = this.round;
    const step = authorities.next ? 'trust the new authority' : 'use a certificate of the new authority';
    return verdict('True', 'RotatingAuthority', `waiting for every pod to ${step}: ${some(behind) || 'all do'}`);
  }

  private async ensureAuthority(writer: Writer): Promise<Authorities> {
    const request = writer.cluster.metadata.annotations?.[ROTATE] ?? '';
    const found = authoritiesIn(writer.find('Secret', AUTHORITY_SECRET));
    const create = () => createAuthority({ lifetimeMs: AUTHORITY_MS });
    if (!found) return this.store(writer, { signer: await create(), request });
    if (found.next || found.former || !wantsNewAuthority(found, request, Date.now())) return found;
    return this.store(writer, { ...found, next: await create(), request });
  }

  /** It fails if the Secret has changed since it was read, so that no authority is ever lost by being overwritten. */
  private async store(writer: Writer, authorities: Authorities): Promise<Authorities> {
    const secret = { ...writer.named('v1', 'Secret', AUTHORITY_SECRET), data: dataOf(authorities) };
    await writer.swap(secret);
    return authorities;
  }

  private async ensureLeaf(writer: Writer, name: string, who: Identity, authorities: Authorities, lifetimeMs: number) {
    const { signer } = authorities;
    const live = writer.find<V1Secret>('Secret', name);
    const basis = `${signer.certificate}${trusted(authorities).join('')}${lifetimeMs}`;
    const known = live && this.checked.get(live);
    if (known?.basis === basis && Date.now() < known.until) return;

    const files = filesIn(live);
    const [certificate, key] = [files[FILES.certificate], files[FILES.key]];
    const until = key ? keepUntil(certificate, signer, who, lifetimeMs) : 0;
    const keep = Date.now() < until;
    if (keep && files[FILES.authorities] === trusted(authorities).join('')) {
      return void this.checked.set(live!, { basis, until });
    }
    const leaf = keep ? { certificate: certificate!, key: key! } : await issue(signer, who, { lifetimeMs });
    const data = asData(filesOf(leaf, trusted(authorities)));
    const secret = { ...writer.named('v1', 'Secret', name), type: 'kubernetes.io/tls', data };
    await writer.swap(secret);
  }

  /**
   * The pods that do not yet use what their Secret holds, or still have a connection under another authority. One that
   * is silent on a dead node reads its Secret when it starts.
   */
  private async podsBehind(writer: Writer): Promise<string[]> {
    const { world } = writer;
    const check = async (pod: V1Pod): Promise<string[]> => {
      const secret = pod.spec?.volumes?.find(({ name }) => name === 'tls')?.secret?.secretName;
      const live = secret && writer.find<V1Secret>('Secret', secret);
      if (!live || !pod.status?.podIP || pod.status.phase !== 'Running') return [];
      const wanted = digestOf(filesIn(live) as Record<string, string>);
      const actual = await tlsStateOf(pod.status.podIP);
      const node = world.nodes.get(pod.spec!.nodeName!);
      if (actual ? actual.digest === wanted && actual.otherAuthority === 0 : !node || !isReady(node)) return [];
      if (actual?.digest !== wanted && pod.metadata!.annotations?.[NUDGE] !== wanted) {
        await unlessMissing(writer.patch('Pod', world.pods, pod, { metadata: { annotations: { [NUDGE]: wanted } } }));
      }
      return [pod.metadata!.name!];
    };
    return (await Promise.all(world.pods.list().map(check))).flat().sort();
  }
}
