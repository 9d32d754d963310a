import type { Command } from 'commander';
import type { Admin } from '../admin/api.js';
import { AshlarError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import type { ClusterFile } from '../dev/cluster-file.js';
import { globalsOf, targetOf } from './options.js';

/** What matters to a command is in the error of the call that fails. */
const UNLOGGED: Log = { debug() {}, info() {}, warn() {}, error() {} };

/** Runs `use` on the cluster that the flags or the environment name. `local` describes it if it is a local one. */
export async function withAdmin<T>(
  command: Command,
  use: (admin: Admin, local: ClusterFile | undefined) => Promise<T>,
): Promise<T> {
  const globals = globalsOf(command);
  const target = targetOf(globals);
  const local = target.dir ? await (await import('../dev/cluster-file.js')).readClusterFile(target.dir) : undefined;
  const addresses = local?.admin ?? target.admin;
  if (!addresses) {
    throw new AshlarError(
      'invalid',
      'no cluster is named: give --cluster DIR or --admin A,B,C, or set ASHLAR_CLUSTER or ASHLAR_ADMIN',
    );
  }
  const { connectAdmin } = await import('../admin/client.js');
  const tlsDir = globals.tlsDir ?? (local ? local.tlsDir : process.env.ASHLAR_TLS_DIR);
  const tls = tlsDir ? (await import('../tls/directory.js')).openCredentials(tlsDir, UNLOGGED) : undefined;
  const admin = connectAdmin(addresses, { deadlineMs: globals.timeout, tls });
  try {
    return await use(admin, local);
  } catch (error) {
    // To a client without TLS, a manager that refuses it looks like one that is down.
    if (!tls && !local && error instanceof AshlarError && error.message.endsWith('no connection)'))
      error.message += '; if the cluster uses TLS, give --tls-dir';
    throw error;
  } finally {
    admin.close();
    tls?.close();
  }
}
