// Looks at nodes through one short-lived pod each, which shows too that they can get the image.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { V1Namespace, V1Pod, V1PodSpec } from '@kubernetes/client-node';
import { literal } from '../../operator/workloads/pod.js';
import { HOST_FILES } from '../../operator/workloads/privileges.js';
import { find, type Kube, listOf } from '../kube/config.js';
import { withProgress } from '../terminal.js';
import type { NodeFacts, Places } from './facts.js';

const PROBE_MS = 180_000;
const LOOK_MS = 500;
const LABEL = 'ashlar.storage/doctor';

export type Outcome = { facts: NodeFacts } | { problem: string; ofImage: boolean };

export interface Probing {
  image: string;
  imagePullSecrets?: V1PodSpec['imagePullSecrets'];
  /** Ashlar's, once it is installed. Before that the pods get one of their own. */
  namespace?: string;
  nodes: Map<string, Places>;
}

function probe(node: string, places: Places, run: string, { image, imagePullSecrets }: Probing): V1Pod {
  const container = {
    name: 'probe',
    image,
    imagePullPolicy: 'IfNotPresent',
    command: ['ashlar', 'probe', '/host', literal(JSON.stringify(places)), '/dev/termination-log'],
    securityContext: HOST_FILES,
    terminationMessagePolicy: 'FallbackToLogsOnError',
    volumeMounts: [{ name: 'host', mountPath: '/host', readOnly: true }],
  };
  return {
    metadata: { generateName: 'ashlar-doctor-', labels: { [LABEL]: run } },
    spec: {
      nodeName: node,
      restartPolicy: 'Never',
      // It only reads. With a grace period it would outlast the command, and for good on a node that is down.
      terminationGracePeriodSeconds: 0,
      automountServiceAccountToken: false,
      tolerations: [{ operator: 'Exists' }],
      imagePullSecrets,
      containers: [container],
      volumes: [{ name: 'host', hostPath: { path: '/' } }],
    },
  };
}

function outcomeOf({ status }: V1Pod): Outcome | undefined {
  const { waiting, terminated } = status?.containerStatuses?.[0]?.state ?? {};
  if (terminated?.exitCode === 0 && terminated.message) return { facts: JSON.parse(terminated.message) as NodeFacts };
  if (waiting?.reason?.includes('Image')) return { problem: waiting.reason, ofImage: true };
  if (!terminated && status?.phase !== 'Failed' && !waiting?.reason?.endsWith('Error')) return undefined;
  const message = terminated?.message ?? waiting?.message ?? status?.message ?? 'it failed';
  return { problem: message.trim().split('\n')[0]!, ofImage: false };
}

async function awaitOutcomes(
  kube: Kube,
  list: string,
  count: number,
  signal: AbortSignal,
): Promise<Map<string, Outcome>> {
  const outcomes = new Map<string, Outcome>();
  await withProgress(async (show) => {
    for (const end = performance.now() + PROBE_MS; outcomes.size < count && performance.now() < end;) {
      show(`Looking at the nodes: ${outcomes.size} of ${count}`);
      await sleep(LOOK_MS, undefined, { signal });
      for (const pod of await listOf<V1Pod>(kube, list)) {
        const outcome = outcomeOf(pod);
        if (outcome) outcomes.set(pod.spec!.nodeName!, outcome);
      }
    }
  });
  return outcomes;
}

/** By node. One whose pod did not end in time is missing. */
export async function probeNodes(kube: Kube, probing: Probing, signal: AbortSignal): Promise<Map<string, Outcome>> {
  const { api } = kube;
  const made: [path: string, uid: string][] = [];
  async function create<T extends V1Pod | V1Namespace>(collection: string, object: T): Promise<string> {
    signal.throwIfAborted();
    const { name, uid } = (await kube.explained(api.create<T>(collection, object))).metadata!;
    made.unshift([`${collection}/${name}`, uid!]);
    return name!;
  }
  try {
    const metadata = { generateName: 'ashlar-doctor-', labels: { 'pod-security.kubernetes.io/enforce': 'privileged' } };
    const home = `/api/v1/namespaces/${probing.namespace ?? (await create('/api/v1/namespaces', { metadata }))}`;
    // No pod is admitted until Kubernetes has made the namespace's account.
    for (let tries = 0; tries < 40 && !(await find(kube, `${home}/serviceaccounts/default`)); tries++)
      await sleep(LOOK_MS);
    const run = randomUUID();
    for (const [node, places] of probing.nodes) await create(`${home}/pods`, probe(node, places, run, probing));
    return await awaitOutcomes(
      kube,
      `${home}/pods?labelSelector=${encodeURIComponent(`${LABEL}=${run}`)}`,
      probing.nodes.size,
      signal,
    );
  } finally {
    for (const [path, uid] of made) await kube.explained(api.delete(path, uid));
  }
}
