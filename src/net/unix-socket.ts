import { once } from 'node:events';
import { chmodSync, lstatSync, rmSync, statSync } from 'node:fs';
import { connect, type Server } from 'node:net';
import { dirname } from 'node:path';
import { AshlarError, errnoOf, messageOf } from '../base/errors.js';

/** Node would silently cut a longer path short. */
export const MAX_PATH_BYTES = process.platform === 'linux' ? 107 : 103;

async function isStale(path: string): Promise<boolean> {
  const probe = connect({ path });
  try {
    await once(probe, 'connect');
    return false;
  } catch (error) {
    if (errnoOf(error) === 'ECONNREFUSED') return true;
    // A full backlog means a server that is alive, however stuck.
    if (errnoOf(error) === 'EAGAIN') return false;
    throw error;
  } finally {
    probe.destroy();
  }
}

/** Listens on a Unix socket that only this user can reach, in place of one that a dead server left. */
export async function listenOnPath(server: Server, path: string): Promise<void> {
  const refusal = (code: 'invalid' | 'in-use', why: string) =>
    new AshlarError(code, `cannot listen on ${path}: ${why}`);
  if (Buffer.byteLength(path) > MAX_PATH_BYTES) {
    throw refusal('invalid', `a socket's path can have at most ${MAX_PATH_BYTES} bytes; choose a shorter one`);
  }
  try {
    if (!statSync(dirname(path), { throwIfNoEntry: false })) throw refusal('invalid', 'its directory does not exist');
    const existing = lstatSync(path, { throwIfNoEntry: false });
    if (existing) {
      if (!existing.isSocket()) throw refusal('invalid', 'it exists and is not a socket; choose another path');
      if (!(await isStale(path))) throw refusal('in-use', 'a server is using it; stop that one or choose another path');
      rmSync(path, { force: true });
    }
    await once(server.listen({ path }), 'listening');
    chmodSync(path, 0o600);
  } catch (error) {
    if (error instanceof AshlarError) throw error;
    throw refusal(errnoOf(error) === 'EADDRINUSE' ? 'in-use' : 'invalid', messageOf(error));
  }
}
