import { AshlarError, type ErrorCode } from '../base/errors.js';
import { GiB } from '../base/geometry.js';
import { type Call, Link } from './link.js';
import { Command, Errno, MAX_PAYLOAD } from './wire.js';

/**
 * Any number of calls may be in flight, of any sector-aligned length. When the connection is lost they fail as
 * `unavailable`, and so does every later one: connect again.
 */
export interface NbdClient {
  readonly size: number;
  readonly readOnly: boolean;
  read(offset: number, length: number): Promise<Buffer>;
  /** Leave `data` alone until this resolves. It is durable then. */
  write(offset: number, data: Buffer): Promise<void>;
  zero(offset: number, length: number): Promise<void>;
  /** Waits for the calls in flight, and for the server to let go of the volume. */
  close(): Promise<void>;
}

const LOST = -1;
const FAILURES: Record<number, [ErrorCode, string]> = {
  [LOST]: ['unavailable', 'the connection to the gateway closed'],
  [Errno.EPERM]: ['invalid', 'it is read-only on this node (EPERM)'],
  [Errno.EINVAL]: ['invalid', 'the range is unaligned or past the end (EINVAL)'],
  [Errno.ENOSPC]: ['no-space', 'there is no space, or the range is past the end (ENOSPC)'],
};

export async function connectNbd(socketPath: string, name: string, signal?: AbortSignal): Promise<NbdClient> {
  const link = await Link.open(socketPath, name, signal);
  const closed = link.closed.then((unanswered) => unanswered.forEach((call) => call.done(LOST)));

  async function run(verb: 'read' | 'write' | 'zero', offset: number, length: number, data?: Buffer): Promise<void> {
    const command = verb === 'zero' ? Command.zeroes : Command[verb];
    const step = data ? MAX_PAYLOAD : GiB;
    const answers: Promise<number>[] = [];
    for (let at = 0; at < length; at += step) {
      const part = { command, offset: offset + at, length: Math.min(step, length - at) };
      answers.push(
        new Promise((done) => {
          const call: Call = { ...part, data: data?.subarray(at, at + step), done };
          if (!link.submit(call)) done(LOST);
        }),
      );
    }
    const errno = (await Promise.all(answers)).find(Boolean);
    if (!errno) return;
    const [code, why] = FAILURES[errno] ?? ['data-loss', `the gateway reported error ${errno}; see its log`];
    throw new AshlarError(code, `cannot ${verb} ${length} bytes at ${offset} of volume ${name}: ${why}`);
  }

  return {
    size: link.size,
    readOnly: link.readOnly,
    async read(offset, length) {
      const data = Buffer.allocUnsafe(length);
      await run('read', offset, length, data);
      return data;
    },
    write: (offset, data) => run('write', offset, data.length, data),
    zero: (offset, length) => run('zero', offset, length),
    close() {
      link.disconnect();
      return closed;
    },
  };
}
