import { createServer, type IncomingMessage, type Server } from 'node:http';
import { json } from 'node:stream/consumers';
import { setTimeout } from 'node:timers/promises';
import { AshlarError, messageOf } from '../base/errors.js';
import { listenOnPath } from '../net/unix-socket.js';
import type { Attacher, AttachOptions } from './client.js';

const MAX_BODY_BYTES = 1024;
/** Longer than the wait for the gateway, whose error says more. */
const DEADLINE_MS = 35_000;

async function bodyOf(request: IncomingMessage): Promise<AttachOptions & { volume: string }> {
  const small = Number(request.headers['content-length']) <= MAX_BODY_BYTES;
  const body = (small ? await json(request).catch(() => null) : null) as Record<string, unknown> | null;
  const { volume, readOnly = false, scratch = false } = body ?? {};
  if (typeof readOnly !== 'boolean' || typeof scratch !== 'boolean') {
    throw new AshlarError('invalid', 'readOnly and scratch must be true or false');
  }
  if (typeof volume === 'string' && volume) return { volume, readOnly, scratch };
  throw new AshlarError('invalid', `the request must name a volume, in at most ${MAX_BODY_BYTES} bytes`);
}

async function dispatch(attacher: Attacher, request: IncomingMessage): Promise<unknown> {
  if (request.url === '/v1/list') return attacher.list();
  if (request.url === '/v1/attach') return bodyOf(request).then((body) => attacher.attach(body.volume, body));
  if (request.url === '/v1/grow') return attacher.grow((await bodyOf(request)).volume);
  if (request.url === '/v1/detach') return attacher.detach((await bodyOf(request)).volume);
  throw new AshlarError('invalid', `the attacher has no call ${request.url}`);
}

async function overdue(): Promise<never> {
  await setTimeout(DEADLINE_MS, undefined, { ref: false });
  throw new AshlarError(
    'unavailable',
    'the attacher is still at it; check that the volume is available, and try again',
  );
}

/**
 * The other end of `connectAttacher`. An attacher may run for much longer than the release that started it, so
 * clients must keep to these calls.
 */
export async function serveControl(socketPath: string, attacher: Attacher): Promise<Server> {
  const server = createServer((request, response) => {
    const answer = (status: number, body: object): void => void response.writeHead(status).end(JSON.stringify(body));
    Promise.race([dispatch(attacher, request), overdue()]).then(
      (result) => answer(200, { result }),
      (error) => {
        const code = error instanceof AshlarError ? error.code : 'unavailable';
        answer(code === 'unavailable' ? 503 : 400, { error: { code, message: messageOf(error) } });
      },
    );
  });
  await listenOnPath(server, socketPath);
  return server;
}
