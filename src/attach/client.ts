import { once } from 'node:events';
import { type IncomingMessage, request } from 'node:http';
import { json } from 'node:stream/consumers';
import { AshlarError, type ErrorCode, messageOf } from '../base/errors.js';

export interface AttachOptions {
  readOnly?: boolean;
  /** The volume is only read, but the device takes writes into memory, so that a journal can be replayed. */
  scratch?: boolean;
}

/** Gives volumes block devices on this node. Every call is idempotent and fails by `AshlarError`. */
export interface Attacher {
  /**
   * Resolves to the device's path. The device is read-only if that is asked for, or if the gateway exports the volume
   * so. `exists` if it was attached with other options; `unavailable` if the gateway does not open it in 30 s.
   */
  attach(volume: string, options?: AttachOptions): Promise<string>;
  /** Makes the device, in use or not, take the volume's present size, and resolves to that. `not-found` without one. */
  grow(volume: string): Promise<number>;
  /** `in-use` while the device is mounted or open. */
  detach(volume: string): Promise<void>;
  list(): Promise<{ volume: string; device: string }[]>;
}

/** Each call makes its own connection, and is `unavailable` if no attacher listens on the socket. */
export function connectAttacher(socketPath: string): Attacher {
  async function call<T>(method: keyof Attacher, body: object = {}): Promise<T> {
    let answer: { result: T; error?: { code: ErrorCode; message: string } };
    try {
      const sent = request({ socketPath, method: 'POST', path: `/v1/${method}`, agent: false });
      const [response] = (await once(sent.end(JSON.stringify(body)), 'response')) as [IncomingMessage];
      answer = (await json(response)) as typeof answer;
    } catch (cause) {
      throw new AshlarError('unavailable', `no attacher answers on ${socketPath}: ${messageOf(cause)}`, { cause });
    }
    if (answer.error) throw new AshlarError(answer.error.code, answer.error.message);
    return answer.result;
  }
  return {
    attach: (volume, options) => call('attach', { volume, ...options }),
    grow: (volume) => call('grow', { volume }),
    detach: (volume) => call('detach', { volume }),
    list: () => call('list'),
  };
}
