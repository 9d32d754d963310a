// How `ashlar dev kill` and `ashlar dev start` reach the `ashlar dev` that owns the processes.
import { once } from 'node:events';
import { createServer, get, type IncomingMessage } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { AshlarError, errnoOf, type ErrorCode, messageOf } from '../base/errors.js';
import { listenOnPath } from '../net/unix-socket.js';
import { socketDir } from './files.js';

export type Verb = 'kill' | 'start';

export interface Outcome {
  name: string;
  pid: number | null;
  /** Why a running process cannot do its job yet, or null. */
  notReady: string | null;
}

type Answer = Outcome | { error: { code: ErrorCode; message: string } };

const controlSocket = (dir: string): string => join(socketDir(dir), 'control.sock');

export async function serveControl(dir: string, act: (verb: Verb, name: string) => Promise<Outcome>): Promise<void> {
  const server = createServer((request, response) => {
    const query = new URLSearchParams(request.url?.slice(2));
    const verb = query.get('verb');
    if (verb !== 'kill' && verb !== 'start') return void response.writeHead(400).end();
    void act(verb, query.get('name') ?? '')
      .catch((error): Answer => {
        const code = error instanceof AshlarError ? error.code : 'unavailable';
        return { error: { code, message: messageOf(error) } };
      })
      .then((answer) => response.end(JSON.stringify(answer)));
  });
  await listenOnPath(server, controlSocket(dir));
}

export async function control(dir: string, verb: Verb, name: string): Promise<Outcome> {
  const path = `/?${new URLSearchParams({ verb, name }).toString()}`;
  let answer: Answer;
  try {
    const request = get({ socketPath: controlSocket(dir), path, agent: false });
    answer = (await json(...((await once(request, 'response')) as [IncomingMessage]))) as Answer;
  } catch (error) {
    throw new AshlarError('unavailable', `the local cluster in ${dir} does not answer: ${messageOf(error)}`);
  }
  if ('error' in answer) throw new AshlarError(answer.error.code, answer.error.message);
  return answer;
}

/** Whether an `ashlar dev` runs in `dir`. */
export async function isControlled(dir: string): Promise<boolean> {
  const socket = connect(controlSocket(dir));
  try {
    await once(socket, 'connect');
    return true;
  } catch (error) {
    if (errnoOf(error) !== 'EACCES') return false;
    throw new AshlarError('in-use', `the local cluster in ${dir} belongs to another user: run this as that user`);
  } finally {
    socket.destroy();
  }
}
