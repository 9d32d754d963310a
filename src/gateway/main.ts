import { collectInOneStep } from '../base/collector.js';
import { becomeIoFlusher } from '../base/io-flusher.js';
import { serveNbd } from '../nbd/server.js';
import { TcpNetwork } from '../net/tcp.js';
import { codec } from '../protocol/wire.js';
import { becomeProcess } from '../signals/lifecycle.js';
import { createRegistry, serveSignals } from '../signals/process.js';
import { Gateway } from './gateway.js';
import { observeVolumes } from './metrics.js';

export interface GatewayFlags {
  node: string;
  managers: string[];
  socket: string;
  publishedOnly?: boolean;
  metricsListen?: string;
}

export async function runGateway({
  node,
  managers,
  socket,
  publishedOnly = false,
  metricsListen,
}: GatewayFlags): Promise<void> {
  const machine = becomeProcess('gateway');
  becomeIoFlusher(machine.log);
  collectInOneStep();
  const gateway = new Gateway({
    ...machine,
    network: new TcpNetwork(codec, machine.log),
    managers,
    node,
    publishedOnly,
  });
  await serveNbd(socket, gateway.exports, machine.log);
  if (!metricsListen) return;
  const registry = createRegistry();
  observeVolumes(registry, gateway.meters);
  const notReady = (): string | undefined => (gateway.ready ? undefined : 'it has not reached the managers yet');
  await serveSignals(metricsListen, registry, notReady, () => gateway.updateMeters());
}
