// Carries out the decisions on where managers and chunk servers run.
import type { V1Node } from '@kubernetes/client-node';
import type { Admin, ClusterStatus } from '../admin/api.js';
import { messageOf } from '../base/errors.js';
import { some, type Verdict, verdictOn } from './conditions.js';
import { dirAnnotation, findHomes, type Home, homeLabel, withDirs } from './manager-homes.js';
import { type Move, planMove } from './manager-moves.js';
import { planServers, type Server } from './membership.js';
import { dataDirsOf, LINUX, matches, nameOf } from './nodes.js';
import type { Spec } from './schema.js';
import type { Sites } from './workloads/all.js';
import { DATA_DIRS, SERVER_NAME } from './workloads/names.js';
import type { Writer } from './writer.js';

export interface Placed {
  sites: Sites;
  leavingServers: string[];
  verdict: Verdict;
}

/** The managers' word and a way to reach them, while they have a majority. */
export type Managers = { status: ClusterStatus; admin: Admin } | undefined;

const verdict = verdictOn('Settled');

const mark = (writer: Writer, node: V1Node, id: number, count: string | null, dir: string | null): Promise<void> =>
  writer.patch('Node', writer.world.nodes, node, {
    metadata: { labels: { [homeLabel(id)]: count }, annotations: { [dirAnnotation(id)]: dir } },
  });

/** Each manager's node is labelled before its pod exists. */
async function settleManagers(writer: Writer, spec: Spec): Promise<Home[] | { reason: string; message: string }> {
  const { world, cluster } = writer;
  const found = findHomes(spec, world.nodes.list(), cluster.status?.managerNodes);
  if ('reason' in found) return found;
  const homes = withDirs(found.nodes, world.nodes.list(), cluster.status);
  for (const { node, id } of found.unlabelled) {
    await mark(writer, world.nodes.get(node)!, id, `${spec.managers}`, homes[id]!.dir);
  }
  return homes;
}

/** The new directory has a name never used before: a manager that woke with old state would break its promises. */
async function moveManager(writer: Writer, spec: Spec, { id, from, to, why }: Move): Promise<void> {
  const { nodes } = writer.world;
  await mark(writer, nodes.get(to)!, id, `${spec.managers}`, `manager-${id}.${Date.now()}`);
  const old = nodes.get(from);
  if (old) await mark(writer, old, id, null, null);
  writer.announce('Normal', 'ManagerMoved', `manager ${id} moves to ${to}, since ${why}`);
}

/** So that `ashlar wipe` finds the data when the spec is gone. */
async function noteDirs(writer: Writer, spec: Spec, { servers, managers }: Sites): Promise<void> {
  const used = new Map(managers.map(({ node }) => [node, [spec.dataDir]]));
  const dirsOf = ({ extraDir }: Server) => (extraDir ? [extraDir] : [spec.dataDir, spec.pairedDir ?? spec.dataDir]);
  for (const server of servers) used.set(server.node, [...(used.get(server.node) ?? []), ...dirsOf(server)]);
  for (const [name, dirs] of used) {
    const node = writer.world.nodes.get(name);
    const noted = node ? dataDirsOf(node) : dirs;
    if (dirs.every((dir) => noted.includes(dir))) continue;
    const annotations = { [DATA_DIRS]: JSON.stringify([...new Set([...noted, ...dirs])]) };
    await writer.patch('Node', writer.world.nodes, node!, { metadata: { annotations } });
  }
}

export async function place(
  writer: Writer,
  spec: Spec,
  managers: Managers,
): Promise<Placed | { reason: string; message: string }> {
  const { world, cluster } = writer;
  const homes = await settleManagers(writer, spec);
  if ('reason' in homes) return homes;
  const nodes = world.nodes.list();
  const { move, waits = [] } = managers
    ? planMove({ spec, nodes, pods: world.pods.list(), homes: homes.map(({ node }) => node), status: managers.status })
    : {};
  // The next pass finds the labels, and moves the pod.
  if (move) await moveManager(writer, spec, move);

  const running = world.owned.Deployment!.list().flatMap(({ metadata }) => metadata?.annotations?.[SERVER_NAME] ?? []);
  const recorded = cluster.status?.leavingServers ?? [];
  const membership = planServers(spec, nodes, { running, recorded, status: managers?.status });
  const leavingServers = [...membership.leaving];
  const refusals: string[] = [];
  for (const name of [...membership.undrain, ...membership.drain]) {
    const draining = membership.drain.includes(name);
    try {
      await managers!.admin.drainServer(name, draining);
    } catch (error) {
      refusals.push(messageOf(error));
      if (!draining) leavingServers.push(name);
    }
  }

  const clients = nodes.filter((node) => matches(node, LINUX)).map(nameOf);
  const sites = { nodes: clients, managers: homes, servers: membership.run };
  await noteDirs(writer, spec, sites);
  const unsettled: [string, string[]][] = [
    ['CannotEmpty', refusals],
    ['Emptying', membership.emptying.map((name) => `chunk server ${name} stops once its replicas have moved`)],
    ['ManagerCannotMove', waits],
  ];
  const [reason, details] = unsettled.find(([, list]) => list.length > 0) ?? [];
  return {
    sites,
    leavingServers,
    verdict: reason
      ? verdict('False', reason, some(details!))
      : verdict('True', 'InPlace', 'every manager and chunk server is where the spec puts it'),
  };
}
