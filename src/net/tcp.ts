import { connect, createServer } from 'node:net';
import type { Log } from '../base/log.js';
import { listen, parseAddress } from './address.js';
import { Connection } from './connection.js';
import type { Codec } from './frames.js';
import type { DialedLink, Network, Receiver } from './network.js';
import { adoptSocket } from './reader.js';

const CHECK_MS = 500;
// In checks. A dialer gives up early, because TCP's own backoff would keep a healed partition silent for long.
const DIALED_PATIENCE = 6;
const GREETING_PATIENCE = 3;
const ACCEPTED_PATIENCE = 30;
const REDIAL_MS = 50;
const MAX_ACCEPTED = 16384;

/** Length-prefixed frames over TCP. */
export class TcpNetwork<M> implements Network<M> {
  private service: { identity: string; receive: Receiver<M> } | undefined;
  private readonly accepted = new Set<Connection<M>>();
  private readonly dialed = new Set<Connection<M>>();

  constructor(
    private readonly codec: Codec<M>,
    private readonly log: Log,
  ) {
    setInterval(() => {
      for (const connection of this.accepted) connection.check(ACCEPTED_PATIENCE, ACCEPTED_PATIENCE);
      for (const connection of this.dialed) connection.check(DIALED_PATIENCE, GREETING_PATIENCE);
    }, CHECK_MS).unref();
  }

  async listen(address: string): Promise<void> {
    const server = createServer({ pauseOnConnect: true }, (socket) => {
      const { service } = this;
      if (!service || this.accepted.size >= MAX_ACCEPTED) return void socket.destroy();
      const connection: Connection<M> = new Connection({
        identity: service.identity,
        codec: this.codec,
        log: this.log,
        open: (onread) => adoptSocket(socket, onread),
        receive: (message) => service.receive(message, connection),
        closed: () => this.accepted.delete(connection),
      });
      this.accepted.add(connection);
    });
    await listen(server, address);
    server.on('error', (error) => this.log.warn({ address }, `cannot accept a connection: ${error.message}`));
  }

  serve(identity: string, receive: Receiver<M>): void {
    for (const connection of this.accepted) connection.close();
    this.service = { identity, receive };
  }

  dial(address: string, identity: string, receive: Receiver<M>): DialedLink<M> {
    const target = parseAddress(address);
    let current: Connection<M> | undefined;
    let notBefore = 0;
    let heard = 0;
    const open = (): Connection<M> => {
      const connection = new Connection({
        identity,
        codec: this.codec,
        log: this.log,
        open: (onread) => connect({ ...target, onread }),
        receive: (message) => receive(message, link),
        heard: () => heard++,
        closed: () => {
          this.dialed.delete(connection);
          current = undefined;
        },
      });
      this.dialed.add(connection);
      notBefore = performance.now() + REDIAL_MS;
      return connection;
    };
    const link: DialedLink<M> = {
      send(message) {
        if (!current && performance.now() >= notBefore) current = open();
        current?.send(message);
      },
      get queuedBytes() {
        return current?.queuedBytes ?? 0;
      },
      get heard() {
        return heard;
      },
      close() {
        notBefore = Infinity;
        current?.close();
      },
    };
    return link;
  }
}
