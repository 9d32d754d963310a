// The pods that keep data, on the nodes that the spec selects.
import { posix } from 'node:path';
import type { V1DaemonSet, V1Deployment, V1Service } from '@kubernetes/client-node';
import { labelsFor, MANAGER_ID_LABEL, managerName, PORTS } from './names.js';
import { ashlarContainer, daemonSet, deployment, hostDir, managersFlag, metadataFor, type Plan } from './pod.js';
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

/** A manager has nowhere else to go, so its node's troubles are no reason to evict it. A drain still does. */
const STAYS = ['not-ready', 'unreachable', 'disk-pressure', 'memory-pressure', 'pid-pressure'].map((trouble) => ({
  key: `node.kubernetes.io/${trouble}`,
  operator: 'Exists',
}));

export function manager(plan: Plan, id: number, node: string): V1Deployment {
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
  const nodeSelectorTerms = [{ matchFields: [{ key: 'metadata.name', operator: 'In', values: [node] }] }];
  return deployment(plan, managerName(id), managerLabels(id), {
    affinity: { nodeAffinity: { requiredDuringSchedulingIgnoredDuringExecution: { nodeSelectorTerms } } },
    tolerations: [...spec.tolerations, ...STAYS],
    containers: [container],
    volumes: [hostDir('data', posix.join(spec.dataDir, `manager-${id}`))],
  });
}

export function chunkServers(plan: Plan): V1DaemonSet {
  const { dataDir, pairedDir, capacity, verifyWrites, nodeSelector, tolerations } = plan.spec;
  const dirs = Object.entries({ data: dataDir, ...(pairedDir ? { paired: pairedDir } : {}) });
  const container = ashlarContainer(plan, 'chunk-server', {
    args: [
      'chunk-server',
      '--name=$(NODE_NAME)',
      '--node=$(NODE_NAME)',
      `--managers=${managersFlag(plan)}`,
      `--listen=:${PORTS.chunkServer}`,
      `--advertise=${plan.ipv6 ? '[$(POD_IP)]' : '$(POD_IP)'}:${PORTS.chunkServer}`,
      ...dirs.map(([name]) => `--${name}-dir=/${name}`),
      ...(capacity ? [`--capacity=${capacity}`] : []),
      ...(verifyWrites ? ['--verify-writes'] : []),
    ],
    ports: [{ name: 'chunks', containerPort: PORTS.chunkServer }],
    resources: { requests: { cpu: '100m', memory: '256Mi' } },
    securityContext: DATA_PATH,
    volumeMounts: dirs.map(([name]) => ({ name, mountPath: `/${name}` })),
  });
  const volumes = dirs.map(([name, path]) => hostDir(name, posix.join(path, 'chunks')));
  // The pause between two nodes of a rollout gives the first one time to resync.
  const rollout = { minReadySeconds: 10 };
  return daemonSet(plan, 'chunk-server', { nodeSelector, tolerations, containers: [container], volumes }, rollout);
}
