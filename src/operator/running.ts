// Makes the workloads that exist into those that are wanted, as fast as the rollout and the drains allow.
import { isDeepStrictEqual } from 'node:util';
import type { V1PodDisruptionBudget } from '@kubernetes/client-node';
import { AUTHORITY_SECRET } from './certificates/rotation.js';
import { some, type Verdict, verdictOn } from './conditions.js';
import { BUDGET, budgetSpec, type Drains, planDrains } from './drain.js';
import { type Report, statusIn } from './manager-link.js';
import { Margin } from './margin.js';
import { nameOf, volumesInUse } from './nodes.js';
import { holdersOf, partsOf, revisionOf } from './parts.js';
import { planRollout } from './rollout.js';
import type { Spec } from './schema.js';
import { crowdedStandbys } from './standbys.js';
import type { Wanted } from './workloads/all.js';
import { SPEAKS_TLS } from './workloads/names.js';
import { pinnedTo, type Workload } from './workloads/pod.js';
import type { Writer } from './writer.js';

const SHARED_ATTACHERS = 'ashlar-attacher';

/** Changes that cannot wait for health, because there is none until they are made. */
function isUrgent(live: Workload, wanted: Workload): boolean {
  const essence = ({ metadata, spec }: Workload) => [
    metadata?.annotations?.[SPEAKS_TLS],
    spec?.template.spec?.affinity?.nodeAffinity?.requiredDuringSchedulingIgnoredDuringExecution?.nodeSelectorTerms[0]
      ?.matchFields?.[0]?.values,
  ];
  return String(essence(live)) !== String(essence(wanted));
}

/** Removes pods and keys, never data. */
async function prune(writer: Writer, { units, csiController, identities }: Wanted): Promise<void> {
  const { world } = writer;
  if (world.nodes.list().length === 0) return;
  const workloads = [csiController, ...units.map(({ workload }) => workload)];
  const kept = new Set([
    `DaemonSet ${SHARED_ATTACHERS}`,
    ...workloads.map(({ kind, metadata }) => `${kind} ${metadata!.name}`),
    ...[AUTHORITY_SECRET, ...identities.keys()].map((name) => `Secret ${name}`),
  ]);
  for (const kind of ['Deployment', 'DaemonSet', 'Secret']) {
    for (const object of world.owned[kind]!.list()) {
      const { name, ownerReferences, deletionTimestamp } = object.metadata!;
      const ours = ownerReferences?.some(({ uid }) => uid === writer.cluster.metadata.uid);
      if (ours && !deletionTimestamp && !kept.has(`${kind} ${name}`)) await writer.remove(kind, object);
    }
  }
}

/**
 * One DaemonSet for all nodes is how an earlier version ran attachers, whose devices die with them. It is narrowed to the
 * nodes that still have volumes staged, which are returned.
 */
async function retireSharedAttachers(writer: Writer): Promise<string[]> {
  const { world } = writer;
  const shared = writer.find<Workload>('DaemonSet', SHARED_ATTACHERS);
  if (!shared) return [];
  const pods = world.pods.list().filter((pod) => pod.metadata?.ownerReferences?.[0]?.uid === shared.metadata!.uid);
  const bound = world.nodes
    .list()
    .filter((node) => volumesInUse(node).length > 0 && pods.some(({ spec }) => spec?.nodeName === nameOf(node)))
    .map(nameOf)
    .sort();
  const affinity = pinnedTo(...bound);
  if (bound.length === 0) await writer.remove('DaemonSet', shared);
  else if (!isDeepStrictEqual(shared.spec!.template.spec!.affinity, affinity)) {
    await writer.patch('DaemonSet', world.owned.DaemonSet!, shared, { spec: { template: { spec: { affinity } } } });
  }
  return bound;
}

export async function run(
  writer: Writer,
  wanted: Wanted,
  { spec, report, managerNodes }: { spec: Spec; report: Report; managerNodes: string[] },
): Promise<{ rollout: Verdict; drains: Drains }> {
  const { world } = writer;
  const live = ({ kind, metadata }: Workload) => writer.find<Workload>(kind!, metadata!.name!);
  await prune(writer, wanted);
  for (const service of wanted.services) await writer.apply(service);
  const bound = await retireSharedAttachers(writer);
  const units = wanted.units.filter(({ component, node }) => component !== 'attacher' || !bound.includes(node));
  for (const { workload } of units) {
    const found = live(workload);
    if (!found || revisionOf(found) === revisionOf(workload) || isUrgent(found, workload)) await writer.apply(workload);
  }
  // None of its pods stops before a successor is ready.
  await writer.apply(wanted.csiController);

  const nodes = world.nodes.list();
  for (const pod of crowdedStandbys(world.pods.list(), nodes)) await writer.remove('Pod', pod);
  const parts = partsOf(units, { spec, nodes, pods: world.pods.list(), live });
  const margin = new Margin(report, nodes, managerNodes);
  const { replace, verdict } = planRollout(parts, statusIn(report), margin);

  // The budget closes before a pod is replaced, or a drain could take a second one at the same moment.
  const after = parts.map((part) => (replace.includes(part) ? { ...part, trouble: 'it is being replaced' } : part));
  const drains = planDrains(holdersOf(after, nodes), margin, writer.find('PodDisruptionBudget', BUDGET));
  const budget: V1PodDisruptionBudget = writer.named('policy/v1', 'PodDisruptionBudget', BUDGET);
  budget.spec = budgetSpec(drains);
  await writer.apply(budget);

  for (const { workload } of units.filter((_, index) => replace.includes(parts[index]!))) await writer.apply(workload);
  const message = `the attachers on ${some(bound)} cannot hand over their volumes, and wait for a drain`;
  const waiting = verdict.status === 'True' && bound.length > 0;
  return { rollout: waiting ? verdictOn('UpToDate')('False', 'WaitingForNodes', message) : verdict, drains };
}
