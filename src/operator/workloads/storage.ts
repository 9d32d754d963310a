// The pods that keep data. Each is a Deployment bound to its node, so that a drain evicts it and has to ask first.
import { posix } from 'node:path';
import type { V1Deployment, V1Service } from '@kubernetes/client-node';
import type { Home } from '../manager-homes.js';
import type { Server } from '../membership.js';
import { FAILOVER_TAINT } from '../nodes.js';
import {
  digest,
  labelsFor,
  labelsOn,
  MANAGER_ID_LABEL,
  managerName,
  NODE_LABEL,
  nodeKey,
  PORTS,
  SERVER_NAME,
} from './names.js';
import {
  annotate,
  ashlarContainer,
  deployment,
  hostDir,
  literal,
  managersFlag,
  metadataFor,
  pinnedTo,
  type Plan,
} from './pod.js';
import { DATA_PATH, HOST_FILES } from './privileges.js';

const managerLabels = (id: number) => ({ ...labelsFor('manager'), [MANAGER_ID_LABEL]: String(id) });

/** A cluster IP, since the name of a headless Service vanishes with its pod and resolvers cache that absence. */
export const managerService = (plan: Plan, id: number): V1Service => ({
  apiVersion: 'v1',
  kind: 'Service',
  metadata: metadataFor(plan, managerName(id), managerLabels(id)),
  spec: {
    selector: managerLabels(id),
    // Managers become ready only by talking to each other.
    publishNotReadyAddresses: true,
    ports: [
      { name: 'manager', port: PORTS.manager },
      { name: 'admin', port: PORTS.admin },
    ],
  },
});

const TROUBLES = ['not-ready', 'unreachable', 'disk-pressure', 'memory-pressure', 'pid-pressure'];
/** These pods have nowhere else to go, so their node's troubles are no reason to evict them. A drain still does. */
const STAYS = [...TROUBLES.map((trouble) => `node.kubernetes.io/${trouble}`), FAILOVER_TAINT.key].map((key) => ({
  key,
  operator: 'Exists',
}));

const placedOn = ({ spec }: Plan, node: string) => ({
  affinity: pinnedTo(node),
  tolerations: [...spec.tolerations, ...STAYS],
});

export function manager(plan: Plan, id: number, { node, dir }: Home): V1Deployment {
  const { spec } = plan;
  const container = ashlarContainer(plan, 'manager', {
    args: [
      'manager',
      `--id=${id}`,
      `--peers=${managersFlag(plan)}`,
      `--listen=:${PORTS.manager}`,
      `--admin-listen=:${PORTS.admin}`,
      '--data-dir=/data',
      `--rebuild-after=${spec.rebuildAfter}`,
    ],
    ports: [
      { name: 'manager', containerPort: PORTS.manager },
      { name: 'admin', containerPort: PORTS.admin },
    ],
    securityContext: HOST_FILES,
    volumeMounts: [{ name: 'data', mountPath: '/data' }],
  });
  const workload = deployment(plan, managerName(id), managerLabels(id), {
    ...placedOn(plan, node),
    containers: [container],
    volumes: [hostDir('data', posix.join(spec.dataDir, dir))],
  });
  // Not in the selector, which could not follow a manager that moves.
  workload.spec!.template.metadata!.labels![NODE_LABEL] = nodeKey(node);
  return workload;
}

export function chunkServer(plan: Plan, { name, node, extraDir, capacity }: Server): V1Deployment {
  const { dataDir, pairedDir, verifyWrites } = plan.spec;
  const dirs = Object.entries({ data: extraDir ?? dataDir, ...(pairedDir && !extraDir ? { paired: pairedDir } : {}) });
  const container = ashlarContainer(plan, 'chunk-server', {
    args: [
      'chunk-server',
      `--name=${literal(name)}`,
      '--node=$(NODE_NAME)',
      `--managers=${managersFlag(plan)}`,
      `--listen=:${PORTS.chunkServer}`,
      `--advertise=${plan.ipv6 ? '[$(POD_IP)]' : '$(POD_IP)'}:${PORTS.chunkServer}`,
      ...dirs.map(([role]) => `--${role}-dir=/${role}`),
      ...(capacity ? [`--capacity=${capacity}`] : []),
      ...(verifyWrites ? ['--verify-writes'] : []),
    ],
    ports: [{ name: 'chunks', containerPort: PORTS.chunkServer }],
    resources: { requests: { cpu: '100m', memory: '256Mi' } },
    securityContext: DATA_PATH,
    volumeMounts: dirs.map(([role]) => ({ name: role, mountPath: `/${role}` })),
  });
  const suffix = extraDir ? `-${digest(extraDir)}` : '';
  const labels = { ...labelsOn(node, 'chunk-server'), 'ashlar.storage/dir': `data${suffix}` };
  const workload = deployment(plan, `ashlar-chunk-server-${nodeKey(node)}${suffix}`, labels, {
    ...placedOn(plan, node),
    containers: [container],
    volumes: dirs.map(([role, path]) => hostDir(role, posix.join(path, 'chunks'))),
  });
  for (const object of [workload, workload.spec!.template]) annotate(object, SERVER_NAME, name);
  return workload;
}
