import type { V1Node, V1Pod } from '@kubernetes/client-node';
import type { ClusterStatus } from '../admin/api.js';
import { formatSize } from '../base/units.js';
import type { Drains } from './drain.js';
import type { Report } from './manager-link.js';
import type { Server } from './membership.js';
import { isReady, LINUX, matches, nameOf } from './nodes.js';
import type { Condition, Status, StorageCluster } from './schema.js';
import { type Component, COMPONENT_LABEL, MANAGER_ID_LABEL, SERVER_NAME } from './workloads/names.js';

export type Verdict = Pick<Condition, 'type' | 'status' | 'reason' | 'message'>;

export interface Observed {
  nodes: V1Node[];
  pods: V1Pod[];
  managerNodes: string[];
  servers: Server[];
  report: Report;
}

export const verdictOn =
  (type: string) =>
  (status: Verdict['status'], reason: string, message: string): Verdict => ({ type, status, reason, message });

export const notReady = (reason: string, message: string): Verdict => verdictOn('Ready')('False', reason, message);

export const some = (items: string[]): string =>
  items.slice(0, 3).join('; ') + (items.length > 3 ? `; and ${items.length - 3} more` : '');

/** Why none of these pods serves, or undefined if one does. */
export function trouble(pods: V1Pod[]): string | undefined {
  const living = pods.filter(({ metadata }) => !metadata?.deletionTimestamp);
  if (living.some(isReady)) return undefined;
  const [pod] = living;
  if (!pod) return 'no pod yet';
  const unscheduled = pod.status?.conditions?.find(({ type, status }) => type === 'PodScheduled' && status === 'False');
  const waiting = pod.status?.containerStatuses?.find(({ state }) => state?.waiting)?.state?.waiting;
  return `pod ${pod.metadata?.name} is ${unscheduled ? 'unschedulable' : waiting ? `in ${waiting.reason}` : 'not ready'}`;
}

/** Whether volumes can be created, and used on every ready node. A node that is down or drained counts against `Redundant`. */
export function readiness({ nodes, pods, managerNodes, servers, report }: Observed): Verdict {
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
  const open = new Set(usable.filter((node) => !node.spec?.unschedulable).map(nameOf));
  if (!servers.some(({ node }) => usable.some((known) => nameOf(known) === node))) {
    return notReady('WaitingForNodes', 'no node that may store data is ready');
  }
  const needs: [Component, string, string[]][] = [
    ['chunk-server', 'WaitingForChunkServers', servers.filter(({ node }) => open.has(node)).map(({ name }) => name)],
    ['gateway', 'WaitingForGateways', usable.map(nameOf)],
    ['attacher', 'WaitingForAttachers', usable.map(nameOf)],
    ['csi-node', 'WaitingForCsiNodes', usable.map(nameOf)],
  ];
  for (const [component, reason, places] of needs) {
    const byPlace = new Map<string | undefined, V1Pod[]>();
    for (const pod of podsOf(component)) {
      const place = pod.metadata?.annotations?.[SERVER_NAME] ?? pod.spec?.nodeName;
      byPlace.set(place, [...(byPlace.get(place) ?? []), pod]);
    }
    const problems = places.flatMap((place) => {
      const why = trouble(byPlace.get(place) ?? []);
      return why ? [`${component} on ${place}: ${why}`] : [];
    });
    if (problems.length > 0) return notReady(reason, some(problems.sort()));
  }
  const why = trouble(podsOf('csi-controller'));
  if (why) return notReady('WaitingForCsiController', `csi-controller: ${why}`);
  return { type: 'Ready', status: 'True', reason: 'Running', message: 'volumes can be created and used' };
}

/** Whether every copy is there and the managers would outlive the loss of any one node. */
export function redundancy({ managerNodes, report }: Observed): Verdict {
  const verdict = verdictOn('Redundant');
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
  const away = servers
    .filter(({ state, draining, chunks }) => state === 'down' && !(draining && chunks === 0))
    .map(({ name }) => `chunk server ${name} is down`);
  if (away.length > 0) {
    return verdict('False', 'ChunkServersDown', `${some(away.sort())}; \`ashlar server remove\` forgets one for good`);
  }
  const vital = managerNodes.find((node) => 2 * managerNodes.filter((n) => n === node).length > managerNodes.length);
  if (vital) return verdict('False', 'ManagersOnOneNode', `without ${vital} the managers have no majority`);
  return verdict('True', 'Healthy', 'every volume has all its copies, and every server is up');
}

export function drainability({ held }: Drains): Verdict {
  const verdict = verdictOn('Drainable');
  if (held.length === 0) return verdict('True', 'Spare', 'a drain of any one node would go through');
  const reason = held.some(({ cordoned }) => cordoned) ? 'DrainWaits' : 'NodesNeeded';
  return verdict('False', reason, some(held.map(({ node, why }) => `${node}: ${why}`)));
}

/** Figures that change only when something happens. Exact bytes would cost a write to the API server at every look. */
export function figures({ clusterId, health, managers, servers, volumes }: ClusterStatus): Status {
  const taking = servers.filter(({ draining }) => !draining);
  const sum = (field: 'capacityBytes' | 'usedBytes') => taking.reduce((total, server) => total + server[field], 0);
  return {
    clusterId,
    health,
    managersUp: managers.filter(({ inView }) => inView).length,
    chunkServersUp: servers.filter(({ state }) => state === 'up').length,
    volumes: volumes.total,
    degradedVolumes: volumes.degraded + volumes.unavailable,
    capacity: formatSize(sum('capacityBytes')).replace(' ', ''),
    used: `${Math.round((100 * sum('usedBytes')) / Math.max(1, sum('capacityBytes')))}%`,
  };
}

/** Dates each verdict. A condition keeps its time for as long as it keeps its status. */
export const stamp = ({ metadata, status }: StorageCluster, verdicts: Verdict[], now: Date): Condition[] =>
  verdicts.map((verdict) => ({
    ...verdict,
    observedGeneration: metadata.generation,
    lastTransitionTime:
      status?.conditions?.find((old) => old.type === verdict.type && old.status === verdict.status)
        ?.lastTransitionTime ?? now.toISOString().replace(/\.\d+/, ''),
  }));
