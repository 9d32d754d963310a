import type { Registry } from 'prom-client';
import type { ClusterState } from '../protocol/layout/state.js';
import { byLabel, Observed, type Labels, type Series } from '../signals/observed.js';
import { VOLUME_LABELS, volumeLabels } from '../signals/volume-labels.js';
import { takeCensus, type Census, type Listed } from './census.js';
import type { Manager } from './manager.js';

type Subject = Pick<Manager, 'state' | 'counts' | 'view' | 'ready'>;

const HEALTH = { healthy: 0, degraded: 1, unavailable: 2 };

export function observeManager(registry: Registry, manager: Subject, id: number, managers: number): void {
  const observed = new Observed(registry);
  observeLog(observed, manager, id, managers);
  observeServers(observed, manager);
  observeVolumes(observed, manager);
}

function observeLog(observed: Observed, manager: Subject, id: number, managers: number): void {
  observed.gauge('ashlar_manager_info', "1, with the manager's name.", () => [[{ manager: `manager-${id}` }, 1]], [
    'manager',
  ]);
  observed.gauge('ashlar_managers', 'Managers that the cluster was founded with.', () => managers);
  observed.gauge(
    'ashlar_manager_view_members',
    "Managers in this one's view; 0 without a majority.",
    () => manager.view?.members.length ?? 0,
  );
  observed.counter('ashlar_manager_views_total', 'LCR views that it has entered.', () => manager.counts.views);
  observed.counter(
    'ashlar_manager_commands_total',
    'Commands that the LCR ring has delivered to it.',
    () => manager.counts.commands,
  );
  observed.counter('ashlar_epoch_changes_total', 'New epochs decided, over all chunks.', () => manager.counts.epochs);
}

function observeServers(observed: Observed, manager: Subject): void {
  observed.counter('ashlar_server_evictions_total', 'Chunk servers declared down.', () => manager.counts.evictions);
  observed.gauge(
    'ashlar_server_up',
    'Whether the managers grant the chunk server leases. Only from a manager in a majority.',
    () => (manager.ready ? serversUp(manager.state) : []),
    ['server', 'node'],
  );
}

/** A drained server that holds nothing is not missed. One that was replaced under its name gives way to the new one. */
function serversUp(state: ClusterState): Series {
  const byName = new Map<string, [Labels, number]>();
  for (const { id, name, node, draining } of state.servers.values()) {
    if (state.isUp(id)) byName.set(name, [{ server: name, node }, 1]);
    else if (!byName.has(name) && !(draining && state.chunksOf(id).size === 0))
      byName.set(name, [{ server: name, node }, 0]);
  }
  return byName.values();
}

function observeVolumes(observed: Observed, manager: Subject): void {
  // A scrape reads its metrics in one turn of the event loop, and they share one census.
  let taken: Census | undefined;
  const census = (): Census => {
    if (!taken) setImmediate(() => (taken = undefined));
    return (taken ??= takeCensus(manager.state));
  };
  const counts = (of: 'volumes' | 'snapshots') => () => byLabel('health', Object.entries(census()[of]));
  observed.gauge('ashlar_volumes', 'Volumes, by health. Out of date without a majority.', counts('volumes'), [
    'health',
  ]);
  observed.gauge('ashlar_snapshots', 'Snapshots, by health. Out of date without a majority.', counts('snapshots'), [
    'health',
  ]);

  const listed = (): Listed[] => (manager.ready ? census().listed : []);
  const each = (name: string, help: string, read: (entry: Listed) => number): void =>
    observed.gauge(name, help, () => listed().map((it) => [volumeLabels(it.volume), read(it)]), VOLUME_LABELS);
  each('ashlar_volume_health', '0 if healthy, 1 if degraded, 2 if unavailable.', ({ health }) => HEALTH[health]);
  each('ashlar_volume_size_bytes', 'The size that clients see.', ({ volume }) => volume.sizeBytes);
  each('ashlar_volume_replicas', 'Replicas that each chunk should have.', ({ volume }) => volume.replicas);
  each(
    'ashlar_volume_current_replicas',
    'Current replicas on servers that are up, of the chunk that has the fewest.',
    ({ currentReplicas }) => currentReplicas,
  );
  each('ashlar_volume_resyncing_chunks', 'Chunks with a copy in progress.', ({ resyncingChunks }) => resyncingChunks);
}
