import { join } from 'node:path';
import type { Certificates } from './certificates.js';
import type { ProcessEntry } from './cluster-file.js';
import type { Plan } from './plan.js';
import { LOOPBACK } from './ports.js';

/** One process of a local cluster, and the arguments of `ashlar` that run it. */
export interface Member extends Omit<ProcessEntry, 'pid'> {
  args: string[];
}

type Flags = Record<string, string | number | boolean | undefined>;

const argsOf = (flags: Flags): string[] =>
  Object.entries(flags).flatMap(([flag, value]) => {
    if (value === undefined || value === false) return [];
    return value === true ? [`--${flag}`] : [`--${flag}`, String(value)];
  });

/** Gives every process its ports, directories and flags. Chunk server N and gateway N are on node N. */
export async function layOut(
  plan: Plan,
  sockets: string,
  logs: string,
  certificates: Certificates | undefined,
): Promise<{ members: Member[]; admin: string[] }> {
  const { settings } = plan;
  const addressFor = async (use: string): Promise<string> => `${LOOPBACK}:${await plan.port(use)}`;
  const members: Member[] = [];
  const add = async (role: Member['role'], name: string, flags: Flags): Promise<void> => {
    const metrics = await addressFor(`${name}/metrics`);
    const text = (flag: string): string | null => flags[flag]?.toString() ?? null;
    const tlsDir = await certificates?.provide(name, { role, name: text('node') ?? name });
    members.push({
      name,
      role,
      dataDir: text('data-dir'),
      metricsUrl: `http://${metrics}/metrics`,
      nbdSocket: text('socket'),
      address: text('listen'),
      logFile: join(logs, `${name}.log`),
      args: [role, ...argsOf({ ...flags, 'metrics-listen': metrics, 'tls-dir': tlsDir })],
    });
  };

  const [peers, admin]: [string[], string[]] = [[], []];
  for (let id = 0; id < settings.managers; id++) {
    peers.push(await addressFor(`manager-${id}`));
    admin.push(await addressFor(`manager-${id}/admin`));
  }
  const managers = peers.join(',');
  for (let id = 0; id < settings.managers; id++) {
    await add('manager', `manager-${id}`, {
      id,
      peers: managers,
      listen: peers[id],
      'admin-listen': admin[id],
      'data-dir': plan.dataDir(`manager-${id}`),
      // Nothing publishes a local cluster's volumes.
      'allow-unpublished': settings.tls,
      'rebuild-after': settings.rebuildAfter === undefined ? undefined : `${settings.rebuildAfter}ms`,
    });
  }
  for (let n = 0; n < settings.chunkServers; n++) {
    const name = `chunk-${n}`;
    await add('chunk-server', name, {
      name,
      node: `node-${n}`,
      managers,
      listen: await addressFor(name),
      'data-dir': plan.dataDir(name),
      'paired-dir': settings.paired && plan.dataDir(`${name}-paired`),
      capacity: settings.capacity,
      'verify-writes': settings.verifyWrites,
      'scrub-rate': settings.scrubRate,
    });
  }
  for (let n = 0; n < settings.gateways; n++) {
    await add('gateway', `gateway-${n}`, { node: `node-${n}`, managers, socket: join(sockets, `gateway-${n}.sock`) });
  }
  return { members, admin };
}
