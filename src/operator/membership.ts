// Which chunk servers run. One that the spec no longer asks for is drained, and runs until it is empty. It stays in the
// managers' records, drained, so that its directory can come back as it is.
import { posix } from 'node:path';
import type { V1Node } from '@kubernetes/client-node';
import type { ClusterStatus, ServerInfo } from '../admin/api.js';
import { isSelected, matches, nameOf, storesData } from './nodes.js';
import type { Spec } from './schema.js';

export interface Server {
  name: string;
  node: string;
  /** Undefined for the one in `dataDir`. */
  extraDir?: string;
  capacity?: string;
}

export interface Membership {
  run: Server[];
  /** To be recorded in the status, which tells the operator's drains from an administrator's. */
  leaving: string[];
  drain: string[];
  undrain: string[];
  /** Leaving, and not empty yet. */
  emptying: string[];
}

/** A server is named after its node, and after its directory if that is an extra one. */
function serverNamed(name: string): Server {
  const [node, ...path] = name.split(':');
  return { name, node: node!, ...(path.length > 0 && { extraDir: path.join(':') }) };
}

function serversOn(node: V1Node, spec: Spec): Server[] {
  const extras = spec.extraDataDirs
    .filter(({ nodeSelector }) => matches(node, nodeSelector))
    .map(({ path, capacity }) => ({ ...serverNamed(`${nameOf(node)}:${posix.resolve(path)}`), capacity }));
  return [{ ...serverNamed(nameOf(node)), capacity: spec.capacity }, ...extras];
}

/** `running` names the servers that have a workload, and `recorded` is the last `leaving`. */
export function planServers(
  spec: Spec,
  nodes: V1Node[],
  { running, recorded, status }: { running: string[]; recorded: string[]; status: ClusterStatus | undefined },
): Membership {
  // A name has two records while a server that lost its disk is being replaced.
  const records = new Map<string, ServerInfo[]>();
  for (const server of status?.servers ?? []) records.set(server.name, [...(records.get(server.name) ?? []), server]);
  const every = (name: string, test: (server: ServerInfo) => boolean) => (records.get(name) ?? []).every(test);

  const present = new Set(nodes.map(nameOf));
  // After a reinstall, data can lie on a node that has no workload. An extra directory's path is not taken on a server's word.
  const holding = [...records.keys()].filter((name) => present.has(name) && !every(name, ({ chunks }) => chunks === 0));
  const members = [...new Set([...running, ...holding])].map(serverNamed).filter(({ node }) => present.has(node));
  const joined = new Set(members.map(({ node }) => node));

  const wanted = nodes
    .filter((node) => storesData(node, spec) || (isSelected(node, spec) && joined.has(nameOf(node))))
    .flatMap((node) => serversOn(node, spec));
  const names = new Set(wanted.map(({ name }) => name));
  const emptying = members
    .filter(({ name }) => !names.has(name) && !(status && every(name, (it) => it.draining && it.chunks === 0)))
    .map((server) => ({ ...server, capacity: server.extraDir ? undefined : spec.capacity }));
  const plan = { run: [...wanted, ...emptying], emptying: emptying.map(({ name }) => name) };
  if (!status) return { ...plan, leaving: recorded, drain: [], undrain: [] };

  // A server whose node has vanished may come back. The managers decide when to give up on it, and only then is it marked.
  const idle = (name: string) => every(name, (it) => it.chunks === 0 && (it.draining || it.state === 'down'));
  const leaving = [...records.keys()]
    .filter((name) => !names.has(name) && (plan.emptying.includes(name) || recorded.includes(name) || idle(name)))
    .sort();
  return {
    ...plan,
    leaving,
    drain: leaving.filter((name) => recorded.includes(name) && !every(name, ({ draining }) => draining)),
    undrain: recorded.filter((name) => names.has(name) && records.has(name)),
  };
}
