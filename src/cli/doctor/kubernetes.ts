import type { V1Node, V1StorageClass } from '@kubernetes/client-node';
import { AshlarError } from '../../base/errors.js';
import { isReady, labelsOf, LINUX, matches, nameOf, storesData } from '../../operator/nodes.js';
import { parseSpec, type Spec } from '../../operator/schema.js';
import { interruptible } from '../interrupt.js';
import { openKubeCluster } from '../kube/cluster.js';
import { find, type Kube, listOf } from '../kube/config.js';
import { findInstallation, isRunning, podsOf } from '../kube/installation.js';
import { plural } from '../output.js';
import type { Places } from './facts.js';
import { about, type Finding, isOlder } from './finding.js';
import { IMAGE_FIX, judgeClasses, judgeConditions, judgePods } from './installation.js';
import { judgeNode } from './node.js';
import { probeNodes, type Probing } from './probes.js';
import { judgeStorage } from './storage.js';

const DEFAULT_REPLICAS = 3;

export interface Checkup {
  image?: string;
  defaultImage: string;
  /** Fields that replace those of the spec. */
  spec: { dataDir?: string; kubeletDir?: string };
  probe: boolean;
  timeoutMs: number;
}

async function judgeApi(kube: Kube): Promise<Finding[]> {
  const { ok, warn, fail } = about('Kubernetes');
  const { gitVersion } = await kube.explained(kube.api.get<{ gitVersion: string }>('/version'));
  const where = `${gitVersion}, context ${kube.context}`;
  const found = [isOlder(gitVersion, 1, 26) ? fail(`${where}, is older than 1.26`, 'upgrade Kubernetes') : ok(where)];
  if (await find(kube, '/apis/snapshot.storage.k8s.io/v1')) return found;
  const fix = "install the CRDs and the snapshot controller of Kubernetes' external-snapshotter";
  return [...found, warn('it has no snapshot CRDs, so VolumeSnapshots will not work', fix)];
}

function placesOn(node: V1Node, spec: Spec): Places {
  const extra = spec.extraDataDirs.filter(({ nodeSelector }) => matches(node, nodeSelector)).map(({ path }) => path);
  const dataDirs = storesData(node, spec) ? [spec.dataDir, spec.pairedDir ?? [], extra].flat() : [];
  return { dataDirs, kubeletDir: spec.kubeletDir };
}

async function judgeNodes(kube: Kube, spec: Spec, probing: Probing): Promise<Finding[]> {
  const began = Date.now();
  const outcomes = await interruptible((signal) => probeNodes(kube, probing, signal));
  return [...probing.nodes].flatMap(([node, places]) => {
    const outcome = outcomes.get(node) ?? { problem: 'it did not end in time', ofImage: false };
    if ('facts' in outcome)
      return judgeNode(node, outcome.facts, { ...places, blockDriver: spec.blockDriver, between: [began, Date.now()] });
    const { fail } = about(node);
    return outcome.ofImage
      ? fail(`it cannot get the image ${probing.image} (${outcome.problem})`, `${IMAGE_FIX}; or give --image`)
      : fail(`a pod could not look at it: ${outcome.problem}`, `kubectl describe node ${node}`);
  });
}

/** A check that cannot be made is a finding too, and does not stop the others. */
const attempt = (subject: string, fix: string, check: Promise<Finding[]>): Promise<Finding[]> =>
  check.catch((error: Error) =>
    error instanceof AshlarError ? [about(subject).fail(error.message, fix)] : Promise.reject(error),
  );

/** The spec that is installed or, if that is invalid and says so in its status, the default one. */
function specOf(installed: unknown, replacing: Checkup['spec']): Spec {
  const given = Object.fromEntries(Object.entries(replacing).filter(([, value]) => value));
  const fallback = parseSpec(given);
  try {
    return parseSpec({ ...(installed as object), ...given });
  } catch {
    return fallback;
  }
}

export async function examineKubernetes(kube: Kube, checkup: Checkup): Promise<Finding[]> {
  const found = await judgeApi(kube);
  const installation = await findInstallation(kube);
  const namespace = installation?.metadata.namespace;
  const spec = specOf(installation?.spec, checkup.spec);
  const nodes = (await listOf<V1Node>(kube, '/api/v1/nodes')).filter((node) => matches(node, LINUX));
  const storing = nodes.filter((node) => storesData(node, spec));
  const pods = namespace ? await podsOf(kube, namespace) : [];
  const operators = pods.filter((pod) => pod.metadata?.labels?.['app.kubernetes.io/component'] === 'operator');

  const count = `${storing.length} of ${plural(nodes.length, 'Linux node')} can store data`;
  const { ok, warn, fail } = about('nodes');
  if (storing.length === 0) found.push(fail(count, "add nodes, or change the spec's nodeSelector and tolerations"));
  else if (storing.length >= DEFAULT_REPLICAS || installation) found.push(ok(count));
  else
    found.push(
      warn(`${count}: too few for 3 replicas`, `install with --set storageClass.parameters.replicas=${storing.length}`),
    );
  for (const node of nodes.filter((node) => !isReady(node))) {
    found.push(about(nameOf(node)).fail('it is not ready', `kubectl describe node ${nameOf(node)}`));
  }
  if (checkup.probe) {
    const { containers, imagePullSecrets } = operators[0]?.spec ?? {};
    const image = checkup.image ?? containers?.[0]?.image ?? checkup.defaultImage;
    const places = new Map(nodes.filter(isReady).map((node) => [nameOf(node), placesOn(node, spec)]));
    const fix =
      "allow pods with host paths (Pod Security level `privileged`) in Ashlar's namespace, or give --no-probe";
    found.push(
      ...(await attempt('nodes', fix, judgeNodes(kube, spec, { image, imagePullSecrets, namespace, nodes: places }))),
    );
  }
  if (!installation) return [...found, about('Ashlar').ok('it is not installed yet')];

  const classes = await listOf<V1StorageClass>(kube, '/apis/storage.k8s.io/v1/storageclasses');
  found.push(...judgeConditions(installation), ...judgePods(pods), ...judgeClasses(classes, storing.map(labelsOf)));
  if (!operators.some(isRunning)) {
    return [
      ...found,
      about('storage').fail('no operator pod is running', `kubectl -n ${namespace} describe deploy ashlar-operator`),
    ];
  }
  const cluster = await openKubeCluster(kube, checkup.timeoutMs);
  const storage = judgeStorage(cluster.admin).finally(() => cluster.close());
  return [...found, ...(await attempt('storage', "see the managers' pods", storage))];
}
