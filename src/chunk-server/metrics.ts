import type { Registry } from 'prom-client';
import { Observed } from '../signals/observed.js';
import type { ChunkServer } from './chunk-server.js';

export function observeChunkServer(registry: Registry, server: ChunkServer): void {
  const observed = new Observed(registry);
  const { counts } = server;
  const usage = (): { capacityBytes: number; usedBytes: number; freeBytes: number } | undefined =>
    server.service?.store.usage();
  observed.counter('ashlar_server_read_bytes_total', 'Bytes that gateways have asked for.', () => counts.readBytes);
  observed.counter('ashlar_server_written_bytes_total', 'Bytes that gateways have sent.', () => counts.writtenBytes);
  observed.counter(
    'ashlar_resync_bytes_total',
    'Bytes copied from other replicas to become current.',
    () => counts.resyncBytes,
  );
  observed.counter('ashlar_scrub_bytes_total', 'Bytes checked by scrubs.', () => counts.scrubbedBytes);
  observed.counter(
    'ashlar_checksum_errors_total',
    'Reads of the store that met damaged blocks.',
    () => counts.checksumErrors,
  );
  observed.counter(
    'ashlar_repaired_blocks_total',
    'Blocks rewritten from another replica.',
    () => counts.repairedBlocks,
  );
  observed.gauge(
    'ashlar_server_capacity_bytes',
    'The most that the store may hold.',
    () => usage()?.capacityBytes ?? 0,
  );
  observed.gauge('ashlar_server_used_bytes', 'What the store holds.', () => usage()?.usedBytes ?? 0);
  observed.gauge('ashlar_server_free_bytes', 'Room for new data.', () => usage()?.freeBytes ?? 0);
  observed.gauge('ashlar_server_leased', 'Whether the server holds a lease.', () =>
    Number(server.service?.leased ?? false),
  );
}
