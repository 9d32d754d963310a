import { tuneCompiler } from '../base/compiler.js';
import { becomeIoFlusher } from '../base/io-flusher.js';
import { tuneMemory } from '../base/memory.js';
import { serveNbd } from '../nbd/server.js';
import { TcpNetwork } from '../net/tcp.js';
import { roleOf } from '../protocol/roles.js';
import { codec } from '../protocol/wire.js';
import { becomeProcess } from '../signals/lifecycle.js';
import { createRegistry, serveSignals } from '../signals/process.js';
import { observeTls, openTls } from '../signals/tls.js';
import { Gateway } from './gateway.js';
import { observeVolumes } from './metrics.js';
import { standBy } from './standby.js';

export interface GatewayFlags {
  node: string;
  managers: string[];
  socket: string;
  publishedOnly?: boolean;
  standby?: boolean;
  metricsListen?: string;
  tlsDir?: string;
}

export async function runGateway({
  node,
  managers,
  socket,
  publishedOnly = false,
  standby,
  metricsListen,
  tlsDir,
}: GatewayFlags): Promise<void> {
  const machine = becomeProcess('gateway');
  becomeIoFlusher(machine.log);
  tuneMemory();
  tuneCompiler();
  const tls = openTls(tlsDir, { role: 'gateway', name: node }, machine.log);
  if (standby) await standBy(socket, metricsListen, machine.log);
  const gateway = new Gateway({
    ...machine,
    network: new TcpNetwork(codec, machine.log, tls && { credentials: tls, roleOf }),
    managers,
    node,
    publishedOnly,
  });
  await serveNbd(socket, gateway.exports, machine.log);
  if (!metricsListen) return;
  const registry = createRegistry();
  if (tls) observeTls(registry, tls);
  observeVolumes(registry, gateway.meters, node);
  const notReady = (): string | undefined => (gateway.ready ? undefined : 'it has not reached the managers yet');
  await serveSignals(metricsListen, registry, notReady, () => gateway.updateMeters());
}
