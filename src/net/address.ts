import { once } from 'node:events';
import type { Server } from 'node:net';
import { AshlarError, errnoOf, messageOf } from '../base/errors.js';

/** Reads `host:port`, `[::1]:port`, or `:port` for every interface. */
export function parseAddress(address: string): { host: string | undefined; port: number } {
  const match = /^(?:\[([^\]]+)\]|([^:\s]*)):(\d{1,5})$/.exec(address);
  const port = Number(match?.[3]);
  if (!match || port > 65535) {
    throw new AshlarError('invalid', `${JSON.stringify(address)} is not an address: write it as host:port`);
  }
  return { host: match[1] ?? (match[2] || undefined), port };
}

export async function listen(server: Server, address: string): Promise<void> {
  const target = parseAddress(address);
  try {
    await once(server.listen(target), 'listening');
  } catch (error) {
    throw errnoOf(error) === 'EADDRINUSE'
      ? new AshlarError('in-use', `cannot listen on ${address}: the port is in use; stop its owner or choose another`)
      : new AshlarError('invalid', `cannot listen on ${address}: ${messageOf(error)}`);
  }
}
