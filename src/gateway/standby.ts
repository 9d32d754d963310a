import { createServer } from 'node:http';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Log } from '../base/log.js';
import { listen } from '../net/address.js';

const AGAIN_MS = 20;

/** False at once if nothing listens on the socket. Otherwise true, when the connection to it has ended. */
function outlast(path: string): Promise<boolean> {
  return new Promise((resolve) => {
    let served = false;
    connect(path, () => (served = true))
      .on('error', () => {})
      .on('close', () => resolve(served))
      .resume();
  });
}

/**
 * Returns once no other gateway serves the socket. Meanwhile it calls itself ready, which tells Kubernetes to stop that
 * one. So volumes do not wait while a pod is scheduled and a program loaded, nor for an image that does not start.
 */
export async function standBy(socket: string, metricsListen: string | undefined, log: Log): Promise<void> {
  const first = outlast(socket);
  // A vacant socket refuses at once, and then there is nothing to say to anyone.
  if ((await Promise.race([first, sleep(AGAIN_MS, true)])) === false) return;
  log.info({ socket }, 'standing by until the gateway on this socket stops');
  const probes = createServer((_, response) => response.end('# standing by\n'));
  if (metricsListen) await listen(probes, metricsListen);
  await first;
  while (await outlast(socket)) await sleep(AGAIN_MS);
  probes.closeAllConnections();
  await new Promise((resolve) => probes.close(resolve));
}
