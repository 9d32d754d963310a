import { rmSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { createServer } from 'node:net';
import { dirname, resolve } from 'node:path';
import {
  type handleUnaryCall,
  Server,
  ServerCredentials,
  type ServiceDefinition,
  type UntypedServiceImplementation,
} from '@grpc/grpc-js';
import { type Failure, toStatus } from '../admin/grpc.js';
import { AshlarError, messageOf } from '../base/errors.js';
import { listenOnPath } from '../net/unix-socket.js';
import { PendingError } from './operations.js';

/** The generated handlers of a service, as plain functions from request to response. */
export type Service<Handlers> = {
  [Name in keyof Handlers as string extends Name ? never : Name]: Handlers[Name] extends handleUnaryCall<
    infer In,
    infer Out
  >
    ? (request: In) => Out | Promise<Out>
    : never;
};

/** Told of each finished call. It is never shown the request, whose mount flags may be secret. */
export type Observer = (call: {
  method: string;
  volume?: string;
  snapshot?: string;
  seconds: number;
  failure?: Failure;
}) => void;

export const failureOf = (error: unknown): Failure =>
  error instanceof PendingError ? { code: error.code, details: error.message } : toStatus(error);

type Request = { volumeId?: string; sourceVolumeId?: string; snapshotId?: string; name?: string };

export class UnixServer {
  private readonly server = new Server({ 'grpc.enable_channelz': 0 });

  constructor(private readonly observer: Observer) {}

  add<Handlers>(definition: ServiceDefinition, service: Service<Handlers>): void {
    const handlers: UntypedServiceImplementation = {};
    for (const [method, handle] of Object.entries(service as Record<string, (request: Request) => unknown>)) {
      const handler: handleUnaryCall<Request, unknown> = ({ request }, done) => {
        const start = performance.now();
        const finish = (response: unknown, failure?: Failure): void => {
          const ofSnapshot = method.includes('Snapshot');
          const volume = (ofSnapshot ? request.sourceVolumeId : (request.volumeId ?? request.name))?.slice(0, 128);
          const snapshot = ofSnapshot ? (request.snapshotId ?? request.name)?.slice(0, 128) : undefined;
          this.observer({ method, volume, snapshot, seconds: (performance.now() - start) / 1000, failure });
          done(failure ?? null, response);
        };
        // A call runs to its end even if its caller gives up: the retry then finds the work done.
        Promise.resolve(request)
          .then(handle)
          .then(finish, (error) => finish(undefined, failureOf(error)));
      };
      handlers[method] = handler;
    }
    this.server.addService(definition, handlers);
  }

  /** The socket goes when the process exits, which is how kubelet learns that a plugin has left. */
  async listen(endpoint: string): Promise<void> {
    const path = resolve(endpoint.replace(/^unix:\/\//, ''));
    await mkdir(dirname(path), { recursive: true }).catch((error) => {
      throw new AshlarError('invalid', `cannot listen on ${path}: ${messageOf(error)}`);
    });
    const injector = this.server.createConnectionInjector(ServerCredentials.createInsecure());
    await listenOnPath(
      createServer((socket) => injector.injectConnection(socket)),
      path,
    );
    process.once('exit', () => rmSync(path, { force: true }));
  }
}
