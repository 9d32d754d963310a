import type { Command } from 'commander';
import type { Admin } from '../admin/api.js';
import { checkName } from '../admin/spec.js';
import { AshlarError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import type { ClusterFile } from '../dev/cluster-file.js';
import type { Cluster } from './cluster.js';
import { type GlobalOptions, globalsOf, targetOf } from './options.js';

/** What matters to a command is in the error of the call that fails. */
const UNLOGGED: Log = { debug() {}, info() {}, warn() {}, error() {} };

/** A local cluster, or one of which only the managers are known. */
async function dial(addresses: string[], globals: GlobalOptions, local?: ClusterFile): Promise<Cluster> {
  const { connectAdmin } = await import('../admin/client.js');
  const tlsDir = globals.tlsDir ?? (local ? local.tlsDir : process.env.ASHLAR_TLS_DIR);
  const tls = tlsDir ? (await import('../tls/directory.js')).openCredentials(tlsDir, UNLOGGED) : undefined;
  const admin = connectAdmin(addresses, { deadlineMs: globals.timeout, tls });
  function gateways(): { node: string; metricsUrl: string; path: string }[] {
    if (!local)
      throw new AshlarError('invalid', 'this command needs the gateways: use the kubeconfig, or --cluster DIR');
    return local.processes.flatMap(({ name, metricsUrl, nbdSocket: path }) =>
      path ? { node: name.replace('gateway', 'node'), metricsUrl, path } : [],
    );
  }
  return {
    admin,
    local,
    async scrapeGateways() {
      const urls = Object.fromEntries(gateways().map(({ node, metricsUrl }) => [node, metricsUrl]));
      return (await import('./scrape.js')).scrapeAll(urls);
    },
    openGateway(nodes) {
      const [gateway] = nodes.flatMap((node) => gateways().filter((it) => it.node === node));
      if (!gateway) throw new AshlarError('unavailable', 'no gateway is running: start one with `ashlar dev start`');
      return Promise.resolve({ ...gateway, close() {} });
    },
    close() {
      admin.close();
      tls?.close();
    },
  };
}

async function open(globals: GlobalOptions): Promise<Cluster> {
  const { dir, admin } = targetOf(globals);
  if (admin) return dial(admin, globals);
  if (dir) {
    const local = await (await import('../dev/cluster-file.js')).readClusterFile(dir);
    return dial(local.admin, globals, local);
  }
  const kube = await (await import('./kube/config.js')).openKubeconfig(globals);
  return (await import('./kube/cluster.js')).openKubeCluster(kube, globals.timeout);
}

/** Runs `use` on the cluster that the flags, the environment or the kubeconfig name. */
export async function withCluster<T>(command: Command, use: (cluster: Cluster) => Promise<T>): Promise<T> {
  const globals = globalsOf(command);
  const cluster = await open(globals);
  try {
    return await use(cluster);
  } catch (error) {
    // To a client without TLS, a manager that refuses it looks like one that is down.
    const plain = targetOf(globals).admin && !globals.tlsDir && !process.env.ASHLAR_TLS_DIR;
    if (plain && error instanceof AshlarError && error.message.endsWith('no connection)'))
      error.message += '; if the cluster uses TLS, give --tls-dir';
    throw error;
  } finally {
    cluster.close();
  }
}

export const withAdmin = <T>(command: Command, use: (admin: Admin) => Promise<T>): Promise<T> =>
  withCluster(command, ({ admin }) => use(admin));

export const hasVolume = ({ admin }: Cluster, name: string): Promise<boolean> =>
  admin.getVolume(name).then(
    () => true,
    (error: Error) => (error instanceof AshlarError && error.code === 'not-found' ? false : Promise.reject(error)),
  );

export const VOLUME_OR_CLAIM = "the volume's name; on Kubernetes also a claim's, as NAME, pvc/NAME or NAMESPACE/NAME";

/** The name of the volume that a user means. A volume's own name comes before a claim's. */
export async function volumeMeant(cluster: Cluster, text: string): Promise<string> {
  if (!cluster.claims) return (checkName(text), text);
  return !text.includes('/') && (await hasVolume(cluster, text)) ? text : cluster.claims.volumeOf(text);
}
