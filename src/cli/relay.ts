// What the command runs inside Ashlar's pods, through `exec`, so that no key has to leave them and no port be opened.
import { once } from 'node:events';
import { connect } from 'node:net';
import { createInterface } from 'node:readline';
import type { Command } from 'commander';
import { AshlarError, type ErrorCode, messageOf } from '../base/errors.js';
import { withAdmin } from './connect.js';
import { exit } from './failure.js';
import { nonEmpty } from './options.js';

/** Each is a line of JSON. The method is one of `Admin`, or `scrapeAll`. */
export interface Call {
  id: number;
  method: string;
  args: unknown[];
}

/** Id 0 says that the relay is ready. */
export interface Reply {
  id: number;
  result?: unknown;
  error?: { code?: ErrorCode; message: string };
}

const send = (reply: Reply): void => void process.stdout.write(`${JSON.stringify(reply)}\n`);

async function relayCalls(methods: object): Promise<void> {
  async function answer({ id, method, args }: Call): Promise<void> {
    try {
      if (!Object.hasOwn(methods, method))
        throw new AshlarError('invalid', `the cluster runs an older Ashlar, which lacks the call ${method}`);
      // JSON has made null of each argument that was left out.
      const run = Reflect.get(methods, method) as (...args: unknown[]) => Promise<unknown>;
      send({ id, result: await run(...args.map((arg) => arg ?? undefined)) });
    } catch (error) {
      send({ id, error: { code: error instanceof AshlarError ? error.code : undefined, message: messageOf(error) } });
    }
  }
  send({ id: 0 });
  for await (const line of createInterface({ input: process.stdin })) void answer(JSON.parse(line) as Call);
}

async function relaySocket(path: string): Promise<void> {
  const socket = connect({ path });
  process.stdin.pipe(socket).pipe(process.stdout, { end: false });
  // A gateway would keep a half-closed connection for as long as its requests wait.
  process.stdin.on('end', () => socket.destroySoon());
  await once(socket, 'close');
}

export function addRelayCommand(program: Command): void {
  program
    .command('relay', { hidden: true })
    .description('join standard input and output to the managers, or to a Unix socket')
    .option('--socket <path>', 'the socket', nonEmpty)
    .action(async ({ socket }: { socket?: string }, command: Command) => {
      if (socket) await relaySocket(socket);
      else await withAdmin(command, async (admin) => relayCalls({ ...admin, ...(await import('./scrape.js')) }));
      exit(0);
    });
}
