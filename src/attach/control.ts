import { createServer, type IncomingMessage, type Server } from 'node:http';
import { json } from 'node:stream/consumers';
import { setTimeout } from 'node:timers/promises';
import { AshlarError, messageOf } from '../base/errors.js';
import { listenOnPath } from '../net/unix-socket.js';
import type { Attacher } from './client.js';

const MAX_BODY_BYTES = 1024;
/** Longer than the wait for the gateway, whose error says more. */
const DEADLINE_MS = 35_000;

async function volumeOf(request: IncomingMessage): Promise<string> {
  const small = Number(request.headers['content-length']) <= MAX_BODY_BYTES;
  const body = (small ? await json(request).catch(() => null) : null) as { volume?: unknown } | null;
  if (typeof body?.volume === 'string' && body.volume) return body.volume;
  throw new AshlarError('invalid', `the request must name a volume, in at most ${MAX_BODY_BYTES} bytes`);
}

async function dispatch(attacher: Attacher, request: IncomingMessage): Promise<unknown> {
  if (request.url === '/v1/list') return attacher.list();
  if (request.url === '/v1/attach') return attacher.attach(await volumeOf(request));
  if (request.url === '/v1/detach') return attacher.detach(await volumeOf(request));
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
