import { tuneCompiler } from '../base/compiler.js';
import { AshlarError } from '../base/errors.js';
import { MiB } from '../base/geometry.js';
import { becomeIoFlusher } from '../base/io-flusher.js';
import { tuneMemory } from '../base/memory.js';
import { parseAddress } from '../net/address.js';
import { TcpNetwork } from '../net/tcp.js';
import { roleOf } from '../protocol/roles.js';
import { codec } from '../protocol/wire.js';
import { Latencies } from '../signals/latencies.js';
import { becomeProcess } from '../signals/lifecycle.js';
import { createRegistry, serveSignals } from '../signals/process.js';
import { openTls } from '../signals/tls.js';
import { openDisk } from '../store/file-disk.js';
import { openStore } from '../store/open.js';
import { ChunkServer } from './chunk-server.js';
import { observeChunkServer, SYNC_BOUNDS } from './metrics.js';

const SCRUB_RATE = 64 * MiB;

export interface ChunkServerFlags {
  name: string;
  node: string;
  managers: string[];
  listen: string;
  advertise?: string;
  dataDir: string;
  pairedDir?: string;
  capacity?: number;
  verifyWrites?: boolean;
  scrubRate?: number;
  metricsListen?: string;
  tlsDir?: string;
}

export async function runChunkServer(flags: ChunkServerFlags): Promise<void> {
  const address = flags.advertise ?? flags.listen;
  if ([undefined, '0.0.0.0', '::'].includes(parseAddress(address).host)) {
    throw new AshlarError('invalid', `others cannot reach this server at ${address}; give --advertise HOST:PORT`);
  }
  const machine = becomeProcess('chunk-server');
  becomeIoFlusher(machine.log);
  tuneMemory();
  tuneCompiler();
  const registry = createRegistry();
  const tls = openTls(flags.tlsDir, { role: 'chunk-server', name: flags.node }, machine.log, registry);
  const syncs = new Latencies(SYNC_BOUNDS);
  const disk = await openDisk(flags.dataDir);
  const pairedDisk = flags.pairedDir === undefined ? undefined : await openDisk(flags.pairedDir);
  const network = new TcpNetwork(codec, machine.log, tls && { credentials: tls, roleOf });
  await network.listen(flags.listen);
  const server = await ChunkServer.start({
    ...machine,
    network,
    address,
    managers: flags.managers,
    name: flags.name,
    node: flags.node,
    path: flags.dataDir,
    scrubRate: flags.scrubRate ?? SCRUB_RATE,
    openStore: (onFailure, after) =>
      openStore({
        ...machine,
        disk,
        pairedDisk,
        capacityBytes: flags.capacity,
        verifyWrites: flags.verifyWrites,
        onFailure,
        after,
        onSync: (ms) => syncs.record(ms),
      }),
  });
  observeChunkServer(registry, server, syncs, { server: flags.name, node: flags.node });
  const notReady = (): string | undefined =>
    server.service?.leased ? undefined : 'no lease from a majority of the managers';
  if (flags.metricsListen) await serveSignals(flags.metricsListen, registry, notReady);
}
