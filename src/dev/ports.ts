import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, type Server } from 'node:net';
import { AshlarError } from '../base/errors.js';

export const LOOPBACK = '127.0.0.1';

const FIRST_PORT = 10_000;
const TRIES = 1000;

/** Below this, the kernel never gives a port to an outgoing connection, so a killed process finds its own still free. */
function firstEphemeralPort(): number {
  const [first = 0] = readFileSync('/proc/sys/net/ipv4/ip_local_port_range', 'utf8').split(/\s/).map(Number);
  // Some machines make every port ephemeral; there, no choice is safer than another.
  return first >= FIRST_PORT + TRIES ? first : 32_768;
}

async function bind(target: { host: string; port: number } | { path: string }): Promise<Server | undefined> {
  const server = createServer((socket) => socket.destroy()).unref();
  return once(server.listen(target), 'listening').then(
    () => server,
    () => undefined,
  );
}

/**
 * Reserves `port` for the life of this process, if it is free.
 *
 * The port itself must stay free for a child to bind. What keeps other local clusters off it, also while that child is
 * dead, is an abstract socket named after it, which the kernel removes with this process.
 */
export async function reserve(port: number): Promise<boolean> {
  const claim = await bind({ path: `\0ashlar-port-${port}` });
  const probe = claim && (await bind({ host: LOOPBACK, port }));
  if (probe) await once(probe.close(), 'close');
  else claim?.close();
  return probe !== undefined;
}

export async function reserveFreePort(): Promise<number> {
  const end = firstEphemeralPort();
  for (let tries = 0; tries < TRIES; tries++) {
    const port = randomInt(FIRST_PORT, end);
    if (await reserve(port)) return port;
  }
  throw new AshlarError('in-use', `found no free port on ${LOOPBACK} from ${FIRST_PORT} to ${end - 1}`);
}
