// Destroys what an uninstall leaves on the nodes. It runs outside the cluster, since no operator is left inside.
import { posix } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { V1Namespace, V1Node, V1PersistentVolume, V1Pod } from '@kubernetes/client-node';
import { AshlarError } from '../base/errors.js';
import { type KubeApi, unlessMissing } from './kube/api.js';
import { dirAnnotation, homeLabel, MOST_MANAGERS } from './manager-homes.js';
import { dataDirsOf, FAILOVER_TAINT, isReady, LINUX, matches, nameOf } from './nodes.js';
import { GROUP, VERSION } from './schema.js';
import { CSI_DRIVER, DATA_DIRS, OURS } from './workloads/names.js';
import { hostDir } from './workloads/pod.js';
import { HOST_FILES } from './workloads/privileges.js';

const WIPE_MS = 600_000;

export interface Target {
  node: string;
  dirs: string[];
}

const list = async <T>(api: KubeApi, path: string): Promise<T[]> =>
  (await unlessMissing(api.get<{ items: T[] }>(path)))?.items ?? [];

export async function refuseIfInstalled(api: KubeApi): Promise<void> {
  const found = [
    ...(await list<V1Pod>(api, `/apis/${GROUP}/${VERSION}/storageclusters`)).map(
      (it) => ['StorageCluster', it] as const,
    ),
    ...(await list<V1Pod>(api, `/api/v1/pods?labelSelector=${encodeURIComponent(OURS)}`)).map(
      (it) => ['pod', it] as const,
    ),
  ];
  if (found.length === 0) return;
  const [kind, { metadata }] = found[0]!;
  const what = `the ${kind} ${metadata?.namespace}/${metadata?.name}`;
  throw new AshlarError(
    'in-use',
    `Ashlar is still installed, as ${what} shows: uninstall it, and wait for its pods to go`,
  );
}

/** The directories that the operator noted on each node, and `more` on all of them. */
export async function survey(api: KubeApi, more: string[]): Promise<{ targets: Target[]; volumes: string[] }> {
  const nodes = (await list<V1Node>(api, '/api/v1/nodes')).filter((node) => matches(node, LINUX));
  const dirsOf = (node: V1Node) => [...new Set([...dataDirsOf(node), ...more].map((dir) => posix.resolve(dir)))];
  const holding = nodes.filter((node) => dirsOf(node).length > 0);
  const down = holding.find((node) => !isReady(node));
  if (down) throw new AshlarError('unavailable', `node ${nameOf(down)} is not ready: start it, or delete the Node`);
  const volumes = await list<V1PersistentVolume>(api, '/api/v1/persistentvolumes');
  return {
    targets: holding.map((node) => ({ node: nameOf(node), dirs: dirsOf(node) })),
    volumes: volumes.filter(({ spec }) => spec?.csi?.driver === CSI_DRIVER).map(({ metadata }) => metadata!.name!),
  };
}

/** It deletes only what Ashlar makes, since a data directory may be a whole disk with other things on it. */
function wiper({ node, dirs }: Target, image: string): V1Pod {
  const volumeMounts = dirs.map((_, index) => ({ name: `dir-${index}`, mountPath: `/wipe/${index}` }));
  const made = ['(', '-name', 'chunks', '-o', '-regex', String.raw`.*/manager-[0-4]\(\.[0-9]+\)?`, ')'];
  const find = ['find', '/wipe', '-mindepth', '2', '-maxdepth', '2', ...made, '-exec', 'rm', '-rf', '{}', '+'];
  const terminationMessagePolicy = 'FallbackToLogsOnError';
  return {
    metadata: { generateName: 'wipe-' },
    spec: {
      nodeName: node,
      restartPolicy: 'Never',
      automountServiceAccountToken: false,
      tolerations: [{ operator: 'Exists' }],
      containers: [
        {
          name: 'wipe',
          image,
          imagePullPolicy: 'IfNotPresent',
          command: find,
          volumeMounts,
          terminationMessagePolicy,
          securityContext: HOST_FILES,
        },
      ],
      volumes: dirs.map((dir, index) => hostDir(`dir-${index}`, dir)),
    },
  };
}

async function runToEnd(api: KubeApi, namespace: string, pod: V1Pod): Promise<void> {
  const pods = `/api/v1/namespaces/${namespace}/pods`;
  const { metadata } = await api.create<V1Pod>(pods, pod);
  const failure = (why: string) => new AshlarError('unavailable', `could not wipe ${pod.spec!.nodeName}: ${why}`);
  for (const end = performance.now() + WIPE_MS; performance.now() < end; await sleep(500)) {
    const { phase, message, containerStatuses } = (await api.get<V1Pod>(`${pods}/${metadata!.name}`)).status ?? {};
    const { waiting, terminated } = containerStatuses?.[0]?.state ?? {};
    if (phase === 'Succeeded') return;
    if (phase === 'Failed') throw failure(terminated?.message ?? message ?? 'its pod failed');
    if (waiting?.reason?.includes('Image')) throw failure(`${waiting.reason}; give the --image that was installed`);
  }
  throw failure(`its pod did not end within ${WIPE_MS / 60_000} minutes`);
}

async function unmark(api: KubeApi, name: string): Promise<void> {
  const ids = [...Array(MOST_MANAGERS).keys()];
  const cleared = (keys: string[]) => Object.fromEntries(keys.map((key) => [key, null]));
  const path = `/api/v1/nodes/${name}`;
  const { metadata, spec } = await api.merge<V1Node>(path, {
    metadata: { labels: cleared(ids.map(homeLabel)), annotations: cleared([DATA_DIRS, ...ids.map(dirAnnotation)]) },
  });
  const taints = spec?.taints?.filter(({ key }) => key !== FAILOVER_TAINT.key);
  if (taints?.length === spec?.taints?.length) return;
  await api.merge(path, { metadata: { resourceVersion: metadata!.resourceVersion }, spec: { taints } });
}

/** A node keeps its marks until its data is gone, so that a second run finishes what a first one could not. */
export async function wipe(api: KubeApi, targets: Target[], image: string): Promise<void> {
  const labels = { 'pod-security.kubernetes.io/enforce': 'privileged' };
  const made = await api.create<V1Namespace>('/api/v1/namespaces', {
    metadata: { generateName: 'ashlar-wipe-', labels },
  });
  const [namespace, uid] = [made.metadata!.name!, made.metadata!.uid!];
  try {
    // No pod is admitted until Kubernetes has made the namespace's account.
    const account = `/api/v1/namespaces/${namespace}/serviceaccounts/default`;
    for (let tries = 0; tries < 100 && !(await unlessMissing(api.get(account))); tries++) await sleep(200);
    const outcomes = await Promise.allSettled(
      targets.map((target) => runToEnd(api, namespace, wiper(target, image)).then(() => unmark(api, target.node))),
    );
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  } finally {
    await api.delete(`/api/v1/namespaces/${namespace}`, uid);
  }
}
