import type { IncomingMessage } from 'node:http';
import http from 'node:http';
import https from 'node:https';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import type { KubeConfig } from '@kubernetes/client-node';

const CALL_MS = 10_000;
const MANAGER = 'ashlar-operator';

export class KubeError extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

export const failedWith = (error: unknown, status: number): boolean =>
  error instanceof KubeError && error.status === status;

/** What is needed of a kubeconfig. */
export type Access = Pick<KubeConfig, 'applyToHTTPSOptions'> & { getCurrentCluster(): { server: string } | null };

/** Gives undefined in place of an object that does not exist. */
export const unlessMissing = <T>(call: Promise<T>): Promise<T | undefined> =>
  call.catch((error: Error) => (failedWith(error, 404) ? undefined : Promise.reject(error)));

/**
 * The API server, by path. The client library's own calls have no
 * deadline, and one that hangs would stop the operator. Objects stay as JSON has them: times are strings.
 */
export class KubeApi {
  constructor(private readonly config: Access) {}

  get<T>(path: string): Promise<T> {
    return this.call('GET', path);
  }

  create<T>(collection: string, object: object): Promise<T> {
    return this.call('POST', collection, object);
  }

  /** Fails with 409 unless the object's `resourceVersion` is the latest. */
  replace<T>(path: string, object: object): Promise<T> {
    return this.call('PUT', path, object);
  }

  merge<T>(path: string, patch: object): Promise<T> {
    return this.call('PATCH', path, patch, 'application/merge-patch+json');
  }

  /** Deletes just that object, never a successor of the same name. One that is gone already is no error. */
  async delete(path: string, uid: string, options: { gracePeriodSeconds?: number } = {}): Promise<void> {
    try {
      await this.call('DELETE', path, { preconditions: { uid }, propagationPolicy: 'Background', ...options });
    } catch (error) {
      if (!failedWith(error, 404) && !failedWith(error, 409)) throw error;
    }
  }

  /** Server-side apply: the operator owns exactly the fields in `object`. */
  apply<T>(path: string, object: object): Promise<T> {
    return this.call('PATCH', `${path}?fieldManager=${MANAGER}&force=true`, object, 'application/apply-patch+yaml');
  }

  /** Yields each line of a watch until the server ends it. Throws once `signal` aborts. */
  async *stream<T>(path: string, signal: AbortSignal): AsyncGenerator<T> {
    const response = await this.open('GET', path, signal);
    try {
      for await (const line of createInterface(response)) yield JSON.parse(line) as T;
    } finally {
      response.destroy();
    }
  }

  private async call<T>(method: string, path: string, body?: object, type?: string): Promise<T> {
    return JSON.parse(await text(await this.open(method, path, AbortSignal.timeout(CALL_MS), body, type))) as T;
  }

  private async open(method: string, path: string, signal: AbortSignal, body?: object, type = 'application/json') {
    const url = new URL(`${this.config.getCurrentCluster()?.server}${path}`);
    const headers = { accept: 'application/json', 'content-type': type, 'user-agent': MANAGER };
    const payload = body && Buffer.from(JSON.stringify(body));
    // Without a length, Node sends a DELETE's body unframed.
    const length = payload && { 'content-length': payload.length };
    const options: https.RequestOptions = { method, signal, headers: { ...headers, ...length } };
    await this.config.applyToHTTPSOptions(options);
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      const request = (url.protocol === 'http:' ? http : https).request(url, options, resolve);
      request.on('error', reject).end(payload);
    });
    if (response.statusCode! < 300) return response;
    throw new KubeError(response.statusCode!, `${method} ${url.pathname}: ${reasonIn(await text(response))}`);
  }
}

function reasonIn(body: string): string {
  try {
    return (JSON.parse(body) as { message?: string }).message ?? body;
  } catch {
    return body;
  }
}
