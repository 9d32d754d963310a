import type { V1Pod, V1StorageClass } from '@kubernetes/client-node';
import { parseSettings } from '../../admin/spec.js';
import { messageOf } from '../../base/errors.js';
import { ownParameters } from '../../csi/volume-spec.js';
import { isReady } from '../../operator/nodes.js';
import type { StorageCluster } from '../../operator/schema.js';
import { CSI_DRIVER } from '../../operator/workloads/names.js';
import { plural } from '../output.js';
import { about, type Finding } from './finding.js';

export const IMAGE_FIX = 'build the image, and load it on the node or push it to a registry: see docs/kubernetes.md';

export function judgeConditions({ metadata, status }: StorageCluster): Finding[] {
  const { ok, warn, fail } = about('StorageCluster');
  const fix = `kubectl -n ${metadata.namespace} describe storagecluster ${metadata.name}`;
  if (!status?.conditions)
    return [fail('no operator has looked at it yet', `see the operator's pods in ${metadata.namespace}`)];
  const found = status.conditions
    .filter((condition) => condition.status !== 'True')
    .map(({ type, reason, message }) => (type === 'Ready' ? fail : warn)(`not ${type}: ${message} (${reason})`, fix));
  return found.length > 0 ? found : [ok(`${metadata.namespace}/${metadata.name} is ready`)];
}

export function judgePods(pods: V1Pod[]): Finding[] {
  const found = pods.flatMap((pod): Finding[] => {
    const { metadata = {}, status } = pod;
    if (isReady(pod) || metadata.deletionTimestamp) return [];
    const { warn, fail } = about(`pod ${metadata.name}`);
    const kubectl = `kubectl -n ${metadata.namespace}`;
    const { name, image, state, lastState } = status?.containerStatuses?.find(({ ready }) => !ready) ?? {};
    const reason = state?.waiting?.reason ?? '';
    const unplaced = status?.conditions?.find(({ reason }) => reason === 'Unschedulable');
    if (reason.includes('Image')) return [fail(`its node cannot get the image ${image} (${reason})`, IMAGE_FIX)];
    if (reason === 'CrashLoopBackOff') {
      const lastWords = lastState?.terminated?.message?.trim().split('\n').at(-1) ?? 'it left no message';
      return [fail(`it keeps stopping: ${lastWords}`, `${kubectl} logs ${metadata.name} -c ${name} --previous`)];
    }
    const why = unplaced?.message ?? reason;
    return [warn(`it is not ready${why && `: ${why}`}`, `${kubectl} describe pod ${metadata.name}`)];
  });
  return found.length > 0 || pods.length === 0 ? found : [about('pods').ok(`all ${pods.length} are ready`)];
}

/** `nodeLabels` are those of the nodes that store data. */
export function judgeClasses(classes: V1StorageClass[], nodeLabels: Record<string, string>[]): Finding[] {
  const ours = classes.filter(({ provisioner }) => provisioner === CSI_DRIVER);
  if (ours.length === 0) return [about('StorageClass').warn(`none has the provisioner ${CSI_DRIVER}`, 'create one')];
  return ours.map(({ metadata, parameters = {} }) => {
    const { ok, fail } = about(`StorageClass ${metadata!.name}`);
    try {
      const { protocol, replicas, failureDomain } = parseSettings(ownParameters(parameters));
      const domains = failureDomain
        ? new Set(nodeLabels.flatMap((it) => it[failureDomain] ?? [])).size
        : nodeLabels.length;
      if (domains >= replicas) return ok(`${protocol}, ${plural(replicas, 'replica')}`);
      const kind = failureDomain ? `values of ${failureDomain}` : 'nodes';
      return fail(
        `${replicas} replicas need as many ${kind} that store data, and there are ${domains}`,
        'add nodes, or lower replicas',
      );
    } catch (error) {
      return fail(messageOf(error), 'create the class again, with that corrected');
    }
  });
}
