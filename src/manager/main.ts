import { serveAdmin } from '../admin/server.js';
import { TcpNetwork } from '../net/tcp.js';
import { roleOf } from '../protocol/roles.js';
import { codec } from '../protocol/wire.js';
import { becomeProcess } from '../signals/lifecycle.js';
import { createRegistry, serveSignals } from '../signals/process.js';
import { openTls } from '../signals/tls.js';
import { openDisk } from '../store/file-disk.js';
import { Manager } from './manager.js';
import { observeManager } from './metrics.js';

export interface ManagerFlags {
  id: number;
  peers: string[];
  listen: string;
  adminListen: string;
  dataDir: string;
  rebuildAfter: number;
  metricsListen?: string;
  tlsDir?: string;
  allowUnpublished?: boolean;
}

export async function runManager(flags: ManagerFlags): Promise<void> {
  const machine = becomeProcess('manager');
  const registry = createRegistry();
  const tls = openTls(flags.tlsDir, { role: 'manager' }, machine.log, registry);
  const disk = await openDisk(flags.dataDir);
  const network = new TcpNetwork(codec, machine.log, tls && { credentials: tls, roleOf });
  await network.listen(flags.listen);
  const { id, peers, rebuildAfter: rebuildAfterMs, allowUnpublished } = flags;
  const manager = await Manager.start({ ...machine, id, peers, disk, network, rebuildAfterMs, allowUnpublished });
  await serveAdmin(flags.adminListen, manager.admin, tls);
  observeManager(registry, manager, id, peers.length);
  const notReady = (): string | undefined => (manager.ready ? undefined : 'not part of a majority of the managers');
  if (flags.metricsListen) await serveSignals(flags.metricsListen, registry, notReady);
}
