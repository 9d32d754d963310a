import type { KubernetesObject, V1Deployment } from '@kubernetes/client-node';
import type { Identity } from '../../tls/identity.js';
import type { Home } from '../manager-homes.js';
import type { Server } from '../membership.js';
import { attacher, csiNode, gateway } from './clients.js';
import { csiController } from './csi-controller.js';
import { type Component, digest, nodeKey, REVISION, SPEAKS_TLS } from './names.js';
import { annotate, type Plan, type Workload } from './pod.js';
import { withStandby } from './standby.js';
import { chunkServer, manager, managerService } from './storage.js';

/** What runs where. */
export interface Sites {
  /** Every node that can use volumes. */
  nodes: string[];
  managers: Home[];
  servers: Server[];
}

/** A workload of one pod on one node, which changes only when the rollout says so. */
export interface Unit {
  component: Component;
  node: string;
  workload: Workload;
}

export interface Wanted {
  /** To be created first, so that no pod looks up a name that is missing. */
  services: KubernetesObject[];
  units: Unit[];
  csiController: V1Deployment;
  /** By the name of their Secret. */
  identities: Map<string, Identity>;
}

const TLS_DIR = '/etc/ashlar/tls';
/** A pod that fails this soon after it was ready stops a rollout. */
const PROOF_SECONDS = 2;

function mountCertificate(workload: Workload, secretName: string): void {
  const pod = workload.spec!.template.spec!;
  const own = pod.containers[0]!;
  own.args = [...own.args!, `--tls-dir=${TLS_DIR}`];
  own.env = [...own.env!, { name: 'ASHLAR_TLS_DIR', value: TLS_DIR }];
  own.volumeMounts = [...(own.volumeMounts ?? []), { name: 'tls', mountPath: TLS_DIR, readOnly: true }];
  pod.volumes = [...(pod.volumes ?? []), { name: 'tls', secret: { secretName, defaultMode: 0o440 } }];
  const group = own.securityContext?.runAsGroup;
  if (group) pod.securityContext = { ...pod.securityContext, fsGroup: group };
  annotate(workload, SPEAKS_TLS, 'true');
}

function revised<T extends Workload>(workload: T): T {
  const { template } = workload.spec!;
  const revision = digest(JSON.stringify(template));
  for (const object of [workload, template]) annotate(object, REVISION, revision);
  return workload;
}

/** Every object that runs a cluster. */
export function workloads(plan: Plan, { nodes, managers, servers }: Sites): Wanted {
  const identities = new Map<string, Identity>();
  function certified<T extends Workload>(workload: T, role: Identity['role'], node?: string): T {
    if (!plan.spec.tls.enabled) return revised(workload);
    const secret = `ashlar-tls-${role}${node ? `-${nodeKey(node)}` : ''}`;
    identities.set(secret, { role, name: node ?? role });
    mountCertificate(workload, secret);
    return revised(workload);
  }
  function unit(component: Component, node: string, workload: Workload): Unit {
    workload.spec!.minReadySeconds = PROOF_SECONDS;
    if (component === 'attacher') return { component, node, workload: revised(workload) };
    return { component, node, workload: certified(workload, component, component === 'manager' ? undefined : node) };
  }
  return {
    services: managers.map((_, id) => managerService(plan, id)),
    units: [
      ...managers.map((home, id) => unit('manager', home.node, manager(plan, id, home))),
      ...servers.map((server) => unit('chunk-server', server.node, chunkServer(plan, server))),
      ...nodes.map((node) => unit('gateway', node, gateway(plan, node))),
      ...nodes.map((node) => unit('attacher', node, attacher(plan, node))),
      ...nodes.map((node) => unit('csi-node', node, csiNode(plan, node))),
    ],
    csiController: certified(withStandby(csiController(plan), nodes.length), 'csi-controller'),
    identities,
  };
}
