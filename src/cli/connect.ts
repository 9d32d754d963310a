import type { Command } from 'commander';
import type { Admin } from '../admin/api.js';
import { AshlarError } from '../base/errors.js';
import type { ClusterFile } from '../dev/cluster-file.js';
import { globalsOf, targetOf } from './options.js';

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
  const admin = connectAdmin(addresses, { deadlineMs: globals.timeout });
  try {
    return await use(admin, local);
  } finally {
    admin.close();
  }
}
