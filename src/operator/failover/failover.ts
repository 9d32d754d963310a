import { setTimeout as sleep } from 'node:timers/promises';
import type { V1Node } from '@kubernetes/client-node';
import type { Admin, ClusterStatus, VolumeInfo } from '../../admin/api.js';
import { AshlarError, messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { parseDuration } from '../../base/units.js';
import { failedWith, type KubeApi, unlessMissing } from '../kube/api.js';
import { type Lease, leasesIn } from '../kube/election.js';
import { type Events, type Notice, referTo } from '../kube/events.js';
import { FAILOVER_TAINT, hasTaint, inUseWithout, LINUX, matches, nameOf, volumesInUse } from '../nodes.js';
import { anyAccepts, type Endpoint } from '../probes.js';
import type { Spec } from '../schema.js';
import { PORTS } from '../workloads/names.js';
import { ATTACHER_LEASE } from '../workloads/standby.js';
import type { World } from '../world.js';
import { planSteps, type Steps } from './plan.js';
import { residentsOn } from './residents.js';
import { Vigil } from './vigil.js';

const HURRY_MS = 100;
const AGAIN_MS = 2000;
/** Kubelet reports the volumes that it has staged every ten seconds. */
const REPORT_MS = 12_000;

interface Setup {
  api: KubeApi;
  world: World;
  events: Events;
  log: Log;
  namespace: string;
  admin: () => Admin;
  /** Whether this operator is the one to act on that node. */
  answersFor: (node: string) => boolean;
  onWrite: (kind: string) => void;
  onMoved: () => void;
}

/** Moves pods off dead nodes, and lets pods onto those again when they are back. */
export class Failover {
  private readonly vigil = new Vigil();
  private readonly busy = new Set<string>();
  /** For a node that is back: its Lease as first seen, and when kubelet was seen to have renewed it. */
  private readonly returns = new Map<string, { renewTime?: string; renewedAt?: number }>();

  constructor(private readonly on: Setup) {}

  /** Takes each status that has a majority. It starts what is due, and waits for nothing. */
  tick(status: ClusterStatus, spec: Spec, managerNodes: string[]): void {
    const { vigil } = this;
    const { world, events } = this.on;
    const nodes = world.nodes.list().filter((node) => matches(node, LINUX));
    vigil.observe(performance.now(), status, nodes.map(nameOf), managerNodes);
    const silent = new Set(vigil.silent);
    const withheld: Notice[] = [];
    for (const node of nodes) {
      const name = nameOf(node);
      if (silent.has(name)) this.returns.delete(name);
      if (silent.has(name) && spec.failover.enabled) this.start(`probe ${name}`, () => this.probe(node));
      if (!this.on.answersFor(name)) continue;
      const verdict = this.verdict(name, spec);
      if (verdict === 'among-many') {
        const message = `${name} is silent, but so are too many other nodes: its pods stay`;
        withheld.push({ about: referTo('Node', node), type: 'Warning', reason: 'FailoverWithheld', message });
      }
      if (verdict === 'dead' || hasTaint(node, FAILOVER_TAINT.key)) this.start(name, () => this.tend(name, spec));
      else events.stand(`failover ${name}`, []);
    }
    events.stand('withheld', withheld);
  }

  private verdict(node: string, { failover }: Spec): ReturnType<Vigil['verdict']> {
    return failover.enabled ? this.vigil.verdict(performance.now(), node, parseDuration(failover.after)) : 'alive';
  }

  /** Runs a task unless its last run, or the rest that that asked for, is not over. */
  private start(key: string, task: () => Promise<number>): void {
    if (this.busy.has(key)) return;
    this.busy.add(key);
    void task()
      .catch((error) => {
        // The node was changed meanwhile, by its kubelet or a controller.
        if (failedWith(error, 409)) return 0;
        this.on.log.warn({ task: key, error: messageOf(error) }, 'a step of a failover failed');
        return 5 * HURRY_MS;
      })
      .then((rest) => sleep(rest))
      .then(() => this.busy.delete(key));
  }

  /** Kubelet and Ashlar's other pods outlive a gateway's restart. */
  private async probe(node: V1Node): Promise<number> {
    const { addresses = [], daemonEndpoints, conditions } = node.status ?? {};
    const port = daemonEndpoints?.kubeletEndpoint?.Port ?? 10250;
    const pods = this.on.world.pods.list().filter(({ spec }) => spec?.nodeName === nameOf(node));
    const endpoints: Endpoint[] = [
      ...addresses.filter(({ type }) => type === 'InternalIP').map(({ address }) => ({ host: address, port })),
      ...pods.flatMap(({ status }) => (status?.podIP ? { host: status.podIP, port: PORTS.metrics } : [])),
    ];
    // Once Kubernetes has given up on kubelet, nothing will restart the gateway, whatever else still runs.
    const abandoned = conditions?.some(({ type, status }) => type === 'Ready' && status === 'Unknown');
    const answered = !abandoned && (await anyAccepts(endpoints));
    this.vigil.probed(performance.now(), nameOf(node), answered);
    return answered || abandoned ? 500 : 0;
  }

  private async tend(name: string, spec: Spec): Promise<number> {
    const { api, world, events } = this.on;
    const [node, residents] = await Promise.all([
      api.get<V1Node>(`${world.nodes.path}/${name}`),
      residentsOn(api, name, spec.failover.controllers),
    ]);
    const volumes = await this.lookUp([...volumesInUse(node), ...residents.flatMap((it) => it.volumes)]);
    const dead = this.verdict(name, spec) === 'dead';
    const steps = planSteps(node, dead, residents, volumes);
    const notices = steps.stay.map(({ resident, why }): Notice => {
      const message = `node ${name} is dead, but this pod is not moved: ${why}`;
      return { about: referTo('Pod', resident.pod), type: 'Warning', reason: 'FailoverSkipped', message };
    });
    events.stand(`failover ${name}`, notices);

    if (steps.fence.length + steps.remove.length + steps.release.length > 0) {
      await this.carryOut(node, steps, dead);
      return steps.fence.length > 0 ? this.awaitFence(steps.fence, () => this.tend(name, spec)) : HURRY_MS;
    }
    if (steps.unfinished) return 5 * HURRY_MS;
    if (hasTaint(node, FAILOVER_TAINT.key) && !this.vigil.silent.includes(name)) await this.welcome(node, steps);
    return AGAIN_MS;
  }

  /** Goes on the moment that the fence stands, which is when a pod's wait for its new node begins. */
  private async awaitFence(names: string[], next: () => Promise<number>): Promise<number> {
    for (const end = performance.now() + AGAIN_MS; performance.now() < end; await sleep(HURRY_MS)) {
      if ([...(await this.lookUp(names)).values()].every(({ fencing }) => !fencing)) return next();
    }
    return 0;
  }

  private async lookUp(names: string[]): Promise<Map<string, VolumeInfo>> {
    const find = (name: string) =>
      this.on
        .admin()
        .getVolume(name)
        .catch((error: Error) =>
          error instanceof AshlarError && error.code === 'not-found' ? [] : Promise.reject(error),
        );
    return new Map((await Promise.all([...new Set(names)].map(find))).flat().map((volume) => [volume.name, volume]));
  }

  private async carryOut(node: V1Node, { fence, remove, release }: Steps, dead: boolean): Promise<void> {
    const { api, events, world } = this.on;
    const name = nameOf(node);
    // The taint comes first: it keeps the successors off the node, and tells any operator that there is work to finish.
    if (!hasTaint(node, FAILOVER_TAINT.key)) {
      node = await this.patchNode(node, '', { spec: { taints: [...(node.spec?.taints ?? []), FAILOVER_TAINT] } });
      const message = `${name} is dead: its volumes are being fenced, and its pods moved`;
      events.emit({ about: referTo('Node', node), type: 'Warning', reason: 'NodeDead', message });
    }
    await Promise.all([
      ...fence.map((volume) => this.on.admin().unpublishVolume(volume, name)),
      ...remove.map(async ({ pod }) => {
        const { namespace, name: podName, uid } = pod.metadata!;
        await api.delete(`/api/v1/namespaces/${namespace}/pods/${podName}`, uid!, { gracePeriodSeconds: 0 });
        this.on.onWrite('Pod');
        this.on.onMoved();
        const message = `deleted by force, since node ${name} died and can no longer write to its volumes`;
        events.emit({ about: referTo('Pod', pod), type: 'Warning', reason: 'FailedOver', message });
      }),
      dead && this.freeAttacher(name),
    ]);
    if (release.length === 0) return;
    // Kubernetes detaches no volume that it believes mounted, and only this node's kubelet would tell it otherwise.
    const latest = await api.get<V1Node>(`${world.nodes.path}/${name}`);
    await this.patchNode(latest, '/status', { status: { volumesInUse: inUseWithout(latest, release) } });
  }

  /** If the CSI controller that attaches volumes was on the dead node, its standby need not wait for the Lease to end. */
  private async freeAttacher(node: string): Promise<void> {
    const { api, world, namespace } = this.on;
    const path = `${leasesIn(namespace)}/${ATTACHER_LEASE}`;
    const lease = await unlessMissing(api.get<Lease>(path));
    if (world.pods.get(lease?.spec?.holderIdentity ?? '', namespace)?.spec?.nodeName !== node) return;
    await api.replace(path, { ...lease, spec: { ...lease!.spec, holderIdentity: '' } });
    this.on.onWrite('Lease');
  }

  /** A pod that came back before kubelet had cleaned up would be given the fenced mount. */
  private async welcome(node: V1Node, { littered }: Steps): Promise<void> {
    const name = nameOf(node);
    const { renewTime } = (await this.on.api.get<Lease>(`${leasesIn('kube-node-lease')}/${name}`)).spec ?? {};
    const seen = this.returns.get(name) ?? { renewTime };
    this.returns.set(name, seen);
    if (seen.renewTime !== renewTime) seen.renewedAt ??= performance.now();
    if (littered || performance.now() - (seen.renewedAt ?? Infinity) < REPORT_MS) return;
    await this.patchNode(node, '', {
      spec: { taints: node.spec!.taints!.filter(({ key }) => key !== FAILOVER_TAINT.key) },
    });
    this.returns.delete(name);
    const message = `${name} is back and has cleaned up, and takes pods again`;
    this.on.events.emit({ about: referTo('Node', node), type: 'Normal', reason: 'NodeReturned', message });
  }

  /** A merge replaces a whole list, so it must fail if the node has changed since it was read. */
  private async patchNode({ metadata }: V1Node, part: string, patch: object): Promise<V1Node> {
    const { api, world } = this.on;
    const guarded = { ...patch, metadata: { resourceVersion: metadata!.resourceVersion } };
    this.on.onWrite('Node');
    return world.nodes.remember(await api.merge(`${world.nodes.path}/${metadata!.name}${part}`, guarded));
  }
}
