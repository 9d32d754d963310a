import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { V1Pod } from '@kubernetes/client-node';
import { messageOf } from '../../base/errors.js';
import { listenOnPath } from '../../net/unix-socket.js';
import type { GatewaySocket } from '../cluster.js';
import { note } from '../output.js';
import type { Kube } from './config.js';
import { execAshlar } from './exec.js';

/** A private socket on this machine, each connection to which leads to the NBD socket in a gateway's pod. */
export async function tunnelTo(kube: Kube, gateway: V1Pod): Promise<GatewaySocket> {
  const { nodeName = '', containers } = gateway.spec!;
  const args = ['relay', ...containers[0]!.args!.filter((arg) => arg.startsWith('--socket='))];
  const stop = new AbortController();
  const server = createServer((socket) => {
    socket.on('error', () => {});
    execAshlar(kube, gateway, args, stop.signal).then(
      ({ stdin, stdout }) => socket.pipe(stdin) && stdout.pipe(socket),
      (error) => {
        if (!stop.signal.aborted) note(`ashlar: ${messageOf(error)}`);
        socket.destroy();
      },
    );
    stop.signal.addEventListener('abort', () => socket.destroy());
  });
  const dir = mkdtempSync(join(tmpdir(), 'ashlar-'));
  const path = join(dir, 'nbd.sock');
  function close(): void {
    stop.abort();
    server.close();
    rmSync(dir, { recursive: true, force: true });
  }
  await listenOnPath(server, path).catch((error: Error) => (close(), Promise.reject(error)));
  return { node: nodeName, path, close };
}
