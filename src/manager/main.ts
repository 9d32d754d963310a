import type { Registry } from 'prom-client';
import { serveAdmin } from '../admin/server.js';
import { TcpNetwork } from '../net/tcp.js';
import { roleOf } from '../protocol/roles.js';
import { codec } from '../protocol/wire.js';
import { becomeProcess } from '../signals/lifecycle.js';
import { Observed } from '../signals/observed.js';
import { createRegistry, serveSignals } from '../signals/process.js';
import { openTls } from '../signals/tls.js';
import { openDisk } from '../store/file-disk.js';
import { Manager } from './manager.js';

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
  observeManager(registry, manager);
  const notReady = (): string | undefined => (manager.ready ? undefined : 'not part of a majority of the managers');
  if (flags.metricsListen) await serveSignals(flags.metricsListen, registry, notReady);
}

function observeManager(registry: Registry, manager: Manager): void {
  const observed = new Observed(registry);
  const { counts } = manager;
  observed.counter('ashlar_server_evictions_total', 'Chunk servers declared down.', () => counts.evictions);
  observed.counter('ashlar_epoch_changes_total', 'New epochs decided, over all chunks.', () => counts.epochs);
  const members = (): number => manager.view?.members.length ?? 0;
  observed.gauge('ashlar_manager_view_members', "Managers in this one's view; 0 without a majority.", members);
  observed.gauge(
    'ashlar_volumes',
    'Volumes, by health.',
    () => {
      const { total, degraded, unavailable } = manager.admin.currentStatus().volumes;
      const byHealth = { healthy: total - degraded - unavailable, degraded, unavailable };
      return Object.entries(byHealth).map(([health, count]) => [{ health }, count]);
    },
    ['health'],
  );
}
