import type { Registry } from 'prom-client';
import type { Latencies } from '../signals/latencies.js';
import { Observed } from '../signals/observed.js';
import type { ChunkServer } from './chunk-server.js';
import type { Counts, Service } from './service.js';

export const SYNC_BOUNDS = [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5];

export function observeChunkServer(
  registry: Registry,
  server: ChunkServer,
  syncs: Latencies,
  names: { server: string; node: string },
): void {
  const observed = new Observed(registry);
  const counter = (name: string, help: string, what: keyof Counts): void =>
    observed.counter(name, help, () => server.counts[what]);
  // There is no service while the store is being recovered.
  const gauge = (name: string, help: string, read: (service: Service) => number): void =>
    observed.gauge(name, help, () => (server.service ? read(server.service) : 0));

  observed.gauge('ashlar_server_info', "1, with the server's name and node.", () => [[names, 1]], ['server', 'node']);
  gauge('ashlar_server_leased', 'Whether the server holds a lease.', ({ leased }) => Number(leased));
  gauge('ashlar_server_capacity_bytes', 'The most that the store may hold.', (it) => it.store.usage().capacityBytes);
  gauge('ashlar_server_used_bytes', 'What the store holds.', (it) => it.store.usage().usedBytes);
  gauge(
    'ashlar_server_free_bytes',
    'Room for new data. Other files on the file system take from it too.',
    (it) => it.store.usage().freeBytes,
  );
  counter('ashlar_server_read_bytes_total', 'Bytes that gateways have asked for.', 'readBytes');
  counter('ashlar_server_written_bytes_total', 'Bytes that gateways have sent.', 'writtenBytes');
  observed.histogram(
    'ashlar_store_sync_duration_seconds',
    'How long the journal takes to make a group of changes durable.',
    () => [[{}, syncs]],
  );
  gauge(
    'ashlar_resync_pending_chunks',
    'Chunks that it has yet to copy from other replicas.',
    ({ replicas }) => replicas.all().filter(({ copying }) => copying).length,
  );
  counter('ashlar_resync_bytes_total', 'Bytes copied from other replicas to become current.', 'resyncBytes');
  gauge('ashlar_scrub_pending_chunks', 'Chunks that the scrubs under way have yet to check.', (it) => it.unscrubbed);
  counter('ashlar_scrub_bytes_total', 'Bytes checked by scrubs.', 'scrubbedBytes');
  counter('ashlar_checksum_errors_total', 'Reads of the store that met damaged blocks.', 'checksumErrors');
  counter('ashlar_repaired_blocks_total', 'Blocks rewritten from another replica.', 'repairedBlocks');
  counter(
    'ashlar_unrepaired_blocks_total',
    'Damaged blocks of which a scrub found no good copy on the replicas that answered.',
    'unrepairedBlocks',
  );
}
