import type { RequestOptions } from 'node:https';
import { PassThrough, type Readable, type Writable } from 'node:stream';
import { Exec, type KubeConfig, type V1Pod, type V1Status } from '@kubernetes/client-node';
import { AshlarError } from '../../base/errors.js';
import { codeOfStatus, type Kube } from './config.js';

const MAX_COMPLAINT = 2000;
/** Proxies in front of an API server drop a connection that is silent for a minute or so. */
const PING_MS = 20_000;

export interface Session {
  stdin: Writable;
  stdout: Readable;
  /** Says why, once it has ended. */
  ended: Promise<string>;
}

interface Socket {
  on(event: 'close' | 'error', listener: () => void): void;
  ping(): void;
  terminate(): void;
}

/** Runs `ashlar ARGS` in a pod, until it exits or `signal` aborts. Nothing holds a sender back: callers bound their traffic. */
export async function execAshlar(kube: Kube, pod: V1Pod, args: string[], signal: AbortSignal): Promise<Session> {
  const { name = '', namespace = '' } = pod.metadata!;
  const [stdin, stdout, stderr] = [new PassThrough(), new PassThrough(), new PassThrough()];
  let complaint = '';
  stderr.on('data', (text: Buffer) => (complaint = (complaint + text.toString()).slice(-MAX_COMPLAINT)));
  const onStatus = ({ message = '' }: V1Status): void => void (complaint ||= message);
  const abortable = Object.assign(Object.create(kube.config) as KubeConfig, {
    applyToHTTPSOptions: (options: RequestOptions) =>
      kube.config.applyToHTTPSOptions(Object.assign(options, { signal })),
  });
  const container = pod.spec!.containers[0]!.name;
  const command = ['ashlar', ...args];
  const socket = (await new Exec(abortable)
    .exec(namespace, name, container, command, stdout, stderr, stdin, false, onStatus)
    .catch(({ message }: Error) => {
      const code = codeOfStatus(Number(/server response: (\d+)/.exec(message)?.[1]));
      const why = code === 'denied' ? `it takes the right to get and create pods/exec in ${namespace}` : message;
      throw new AshlarError(
        code === 'denied' ? code : 'unavailable',
        `cannot run a command in the pod ${name}: ${why}`,
      );
    })) as Socket;

  const pings = setInterval(() => socket.ping(), PING_MS).unref();
  const stop = (): void => socket.terminate();
  signal.addEventListener('abort', stop);
  if (signal.aborted) stop();
  socket.on('error', stop);
  const ended = new Promise<string>((resolve) =>
    socket.on('close', () => {
      clearInterval(pings);
      signal.removeEventListener('abort', stop);
      stdout.end();
      resolve(`the connection to the pod ${name} ended${complaint ? `: ${complaint.trim()}` : ''}`);
    }),
  );
  return { stdin, stdout, ended };
}
