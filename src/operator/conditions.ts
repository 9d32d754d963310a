import type { V1Node, V1Pod } from '@kubernetes/client-node';
import type { ClusterStatus } from '../admin/api.js';
import type { Report } from './manager-link.js';
import { isReady, LINUX, matches, nameOf, storesData } from './nodes.js';
import type { Condition, Spec, Status, StorageCluster } from './schema.js';
import { type Component, COMPONENT_LABEL, MANAGER_ID_LABEL } from './workloads/names.js';

export type Verdict = Pick<Condition, 'type' | 'status' | 'reason' | 'message'>;

export interface Observed {
  spec: Spec;
  nodes: V1Node[];
  pods: V1Pod[];
  managerNodes: string[];
  report: Report;
}

export const notReady = (reason: string, message: string): Verdict => ({
  type: 'Ready',
  status: 'False',
  reason,
  message,
});

const some = (items: string[]): string =>
  items.slice(0, 3).join('; ') + (items.length > 3 ? `; and ${items.length - 3} more` : '');

/** Why none of these pods serves, or undefined if one does. */
function trouble(pods: V1Pod[]): string | undefined {
  const living = pods.filter(({ metadata }) => !metadata?.deletionTimestamp);
  if (living.some(isReady)) return undefined;
  const [pod] = living;
  if (!pod) return 'no pod yet';
  const unscheduled = pod.status?.conditions?.find(({ type, status }) => type === 'PodScheduled' && status === 'False');
  const waiting = pod.status?.containerStatuses?.find(({ state }) => state?.waiting)?.state?.waiting;
  return `pod ${pod.metadata?.name} is ${unscheduled ? 'unschedulable' : waiting ? `in ${waiting.reason}` : 'not ready'}`;
}

/** Whether volumes can be created, and used on every ready node. A node that is down counts against `Redundant`. */
export function readiness({ spec, nodes, pods, managerNodes, report }: Observed): Verdict {
  const podsOf = (component: Component) => pods.filter((pod) => pod.metadata?.labels?.[COMPONENT_LABEL] === component);

  if (!('status' in report) || !report.status.majority) {
    const problems = managerNodes.flatMap((node, id) => {
      const why = trouble(podsOf('manager').filter((pod) => pod.metadata?.labels?.[MANAGER_ID_LABEL] === String(id)));
      return why ? [`manager ${id} on ${node}: ${why}`] : [];
    });
    const detail = some(problems) || ('silence' in report ? report.silence : 'they cannot reach each other');
    return notReady('WaitingForManagers', `no majority of managers answers: ${detail}`);
  }

  const usable = nodes.filter((node) => isReady(node) && matches(node, LINUX));
  const storing = usable.filter((node) => storesData(node, spec));
  if (storing.length === 0) return notReady('WaitingForNodes', 'no node that may store data is ready');
  const needs: [Component, string, V1Node[]][] = [
    ['chunk-server', 'WaitingForChunkServers', storing],
    ['gateway', 'WaitingForGateways', usable],
    ['attacher', 'WaitingForAttachers', usable],
    ['csi-node', 'WaitingForCsiNodes', usable],
  ];
  for (const [component, reason, where] of needs) {
    const byNode = new Map<string | undefined, V1Pod[]>();
    for (const pod of podsOf(component)) {
      byNode.set(pod.spec?.nodeName, [...(byNode.get(pod.spec?.nodeName) ?? []), pod]);
    }
    const problems = where.map(nameOf).flatMap((node) => {
      const why = trouble(byNode.get(node) ?? []);
      return why ? [`${component} on ${node}: ${why}`] : [];
    });
    if (problems.length > 0) return notReady(reason, some(problems.sort()));
  }
  const why = trouble(podsOf('csi-controller'));
  if (why) return notReady('WaitingForCsiController', `csi-controller: ${why}`);
  return { type: 'Ready', status: 'True', reason: 'Running', message: 'volumes can be created and used' };
}

/** Whether every copy is there and the managers would outlive the loss of any one node. */
export function redundancy({ managerNodes, report }: Observed): Verdict {
  const verdict = (status: Verdict['status'], reason: string, message: string): Verdict => ({
    type: 'Redundant',
    status,
    reason,
    message,
  });
  if (!('status' in report) || !report.status.majority) {
    return verdict('Unknown', 'WaitingForManagers', 'no majority of managers answers');
  }
  const { volumes, managers, servers } = report.status;
  if (volumes.unavailable > 0) {
    return verdict('False', 'VolumesUnavailable', `${volumes.unavailable} of ${volumes.total} volumes are unavailable`);
  }
  if (volumes.degraded > 0) {
    return verdict('False', 'VolumesDegraded', `${volumes.degraded} of ${volumes.total} volumes lack a current copy`);
  }
  const down = managers.filter(({ inView }) => !inView).map(({ id }) => `manager ${id} on ${managerNodes[id]} is down`);
  if (down.length > 0) return verdict('False', 'ManagersDown', some(down));
  const away = servers.filter(({ state }) => state === 'down').map(({ name }) => `chunk server ${name} is down`);
  if (away.length > 0) {
    return verdict('False', 'ChunkServersDown', `${some(away.sort())}; \`ashlar server remove\` forgets one for good`);
  }
  const vital = managerNodes.find((node) => 2 * managerNodes.filter((n) => n === node).length > managerNodes.length);
  if (vital) return verdict('False', 'ManagersOnOneNode', `without ${vital} the managers have no majority`);
  return verdict('True', 'Healthy', 'every volume has all its copies, and every server is up');
}

/** Counts that change only when something happens. Bytes used would cost a write to the API server at every look. */
export const figures = (status: ClusterStatus): Status => ({
  clusterId: status.clusterId,
  health: status.health,
  managersUp: status.managers.filter(({ inView }) => inView).length,
  chunkServersUp: status.servers.filter(({ state }) => state === 'up').length,
  volumes: status.volumes.total,
});

/** Dates each verdict. A condition keeps its time for as long as it keeps its status. */
export const stamp = ({ metadata, status }: StorageCluster, verdicts: Verdict[], now: Date): Condition[] =>
  verdicts.map((verdict) => ({
    ...verdict,
    observedGeneration: metadata.generation,
    lastTransitionTime:
      status?.conditions?.find((old) => old.type === verdict.type && old.status === verdict.status)
        ?.lastTransitionTime ?? now.toISOString().replace(/\.\d+/, ''),
  }));
