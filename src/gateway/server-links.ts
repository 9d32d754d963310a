import { share } from '../base/buffers.js';
import { Directory } from '../net/directory.js';
import type { Network } from '../net/network.js';
import type { ServerId } from '../protocol/layout/layout.js';
import { BEAT_MS, SILENCE_MS } from '../protocol/layout/timing.js';
import type { Message } from '../protocol/wire.js';

const UNREACHABLE_BEATS = SILENCE_MS / BEAT_MS;

/** A gateway's links to the chunk servers, and which of them have stopped answering. */
export class ServerLinks {
  private readonly directory: Directory<Message>;
  /** For each server that was sent something, the beats since then without a word from it. */
  private readonly silence = new Map<ServerId, number>();
  /** Each link's signs of life at the last beat. */
  private readonly heard = new Map<ServerId, number>();
  private readonly nodes = new Map<ServerId, string>();

  constructor(network: Network<Message>, receive: (server: ServerId, message: Message) => void) {
    this.directory = new Directory(network, (server, message) => {
      this.silence.set(server, -1);
      receive(server, message);
    });
  }

  learn(addresses: Record<ServerId, string>, nodes: Record<ServerId, string> = {}): void {
    this.directory.learn(addresses);
    for (const [server, node] of Object.entries(nodes)) this.nodes.set(server, node);
    for (const [server, address] of Object.entries(addresses)) {
      if (address) continue;
      this.silence.delete(server);
      this.heard.delete(server);
    }
  }

  nodeOf(server: ServerId): string | undefined {
    return this.nodes.get(server);
  }

  /** Whether it has left a message unanswered for a whole beat. */
  isSilent(server: ServerId): boolean {
    return (this.silence.get(server) ?? 0) > 1;
  }

  send(server: ServerId, message: Message): void {
    if (message.type !== 'commit' && (this.silence.get(server) ?? -1) < 0) this.silence.set(server, 0);
    // The host keeps the data too, in case it has to send it again.
    if (message.type === 'prewrite' && message.data) share(message.data);
    this.directory.send(server, message);
  }

  /** Pings the silent servers, for as long as they stay so. One that is part way through a large frame is not silent. */
  beat(): void {
    for (const [server, beats] of this.silence) {
      const heard = this.directory.heard(server);
      const stirred = heard > (this.heard.get(server) ?? 0);
      this.heard.set(server, heard);
      if (beats < 0) continue;
      this.silence.set(server, stirred ? 1 : beats + 1);
      if (beats > 0 && !stirred) this.directory.send(server, { type: 'ping' });
    }
  }

  unreachable(): ServerId[] {
    return [...this.silence].filter(([, beats]) => beats > UNREACHABLE_BEATS).map(([server]) => server);
  }

  close(): void {
    this.directory.close();
  }
}
