import { createServer, type Socket } from 'node:net';
import { AshlarError, messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { Rivals } from '../base/rivals.js';
import { sharedSwitchboard } from '../net/switchboard.js';
import { listenOnPath } from '../net/unix-socket.js';
import { Budget, Pool } from './budget.js';
import type { BlockDevice, Exports } from './device.js';
import { type Catalogue, Negotiation } from './handshake.js';
import { PARTS_BYTES } from './parts.js';
import { Stream } from './stream.js';
import { Transmission } from './transmission.js';
import { Volley } from './volley.js';
import { WideSockets } from './wide-sockets.js';

/** A connection counts until its socket has closed and its requests have finished. */
export const MAX_CONNECTIONS = 512;
/** Keeps clients that retry a stuck volume from using up the connections of the others. */
export const MAX_CONNECTIONS_PER_VOLUME = 64;
/** For the whole handshake, apart from waiting for a volume to open. */
export const HANDSHAKE_MS = 30_000;

class NbdServer {
  readonly sockets = new Set<Socket>();
  private readonly pool = new Pool();
  private readonly parts = new Pool(PARTS_BYTES);
  private readonly board = sharedSwitchboard();
  private readonly volley = new Volley(this.board);
  private readonly wideSockets = new WideSockets();
  private readonly rivals = new Rivals<string>(performance);
  private readonly handles = new Map<string, number>();

  constructor(
    private readonly exports: Exports,
    private readonly log: Log,
  ) {}

  async accept(accepted: Socket): Promise<void> {
    if (this.sockets.size >= MAX_CONNECTIONS) {
      this.log.warn({ limit: MAX_CONNECTIONS }, 'refused an NBD client: too many connections');
      return void accepted.destroy();
    }
    const stream = new Stream(accepted, this.volley, this.board, this.wideSockets);
    const { socket } = stream;
    const closed = new Promise((resolve) => socket.once('close', resolve));
    this.sockets.add(socket);
    await this.serve(stream);
    await closed;
    this.sockets.delete(socket);
    this.wideSockets.forget(socket);
  }

  private async serve(stream: Stream): Promise<void> {
    const { socket } = stream;
    const gone = new AbortController();
    for (const event of ['end', 'close']) socket.once(event, () => gone.abort());
    let handle: { volume: string; device: BlockDevice } | undefined;
    let opening = false;
    const deadline = setTimeout(() => {
      if (opening) deadline.refresh();
      else socket.destroy(new AshlarError('invalid', `the handshake took more than ${HANDSHAKE_MS / 1000} s`));
    }, HANDSHAKE_MS);

    const catalogue: Catalogue = {
      list: () => this.exports.list(),
      size: (volume) => this.exports.size(volume),
      open: async (volume) => {
        opening = true;
        try {
          handle = { volume, device: await this.open(volume, gone.signal, () => socket.destroy()) };
          return handle.device;
        } finally {
          opening = false;
        }
      },
    };

    try {
      const agreed = await new Negotiation(stream, catalogue).run().finally(() => clearTimeout(deadline));
      if (!agreed) return;
      const offence = await new Promise<string | undefined>((resolve) =>
        new Transmission(
          stream,
          new Budget(this.pool),
          this.parts,
          this.rivals,
          handle!.volume,
          agreed,
          resolve,
        ).pump(),
      );
      if (offence) throw new AshlarError('invalid', offence);
    } catch (error) {
      const level = error instanceof AshlarError || !stream.ended ? 'warn' : 'debug';
      this.log[level]({ volume: handle?.volume, reason: messageOf(error) }, 'closed an NBD connection');
    } finally {
      stream.outbox.finish();
      if (handle) {
        handle.device.close();
        this.count(handle.volume, -1);
      }
    }
  }

  private async open(volume: string, signal: AbortSignal, onRevoked: () => void): Promise<BlockDevice> {
    try {
      if (this.count(volume, 1) > MAX_CONNECTIONS_PER_VOLUME) {
        const message = `volume ${volume} has reached the limit of ${MAX_CONNECTIONS_PER_VOLUME} connections`;
        throw new AshlarError('out-of-range', message);
      }
      return await this.exports.open(volume, signal, onRevoked);
    } catch (error) {
      this.count(volume, -1);
      throw error;
    }
  }

  private count(volume: string, change: number): number {
    const count = (this.handles.get(volume) ?? 0) + change;
    if (count === 0) this.handles.delete(volume);
    else this.handles.set(volume, count);
    return count;
  }
}

/** `close` drops every connection without a reply: clients take any error for a failed disk, but can reconnect. */
export async function serveNbd(socketPath: string, exports: Exports, log: Log): Promise<{ close(): void }> {
  const nbd = new NbdServer(exports, log);
  const listener = createServer({ pauseOnConnect: true }, (socket) => void nbd.accept(socket));
  await listenOnPath(listener, socketPath);
  listener.on('error', (error) => log.warn({ reason: error.message }, 'cannot accept an NBD client'));
  return {
    close() {
      listener.close();
      for (const socket of nbd.sockets) socket.destroy();
    },
  };
}
