import type { Surroundings } from '../../base/process.js';
import { Requests } from '../../net/requests.js';
import type { ServerId } from '../../protocol/layout/layout.js';
import { PEER, type Answer, type Ask } from '../../protocol/rounds/messages.js';
import type { Message, MessageOf } from '../../protocol/wire.js';
import type { Range } from '../../store/api.js';
import type { Copy } from './copy.js';

const PATIENCE_MS = 500;
const MAX_PATIENCE_MS = 4000;

export type PeerReply = MessageOf<'exchanged' | 'surveyed'>;

export interface PeersOptions extends Surroundings {
  send(server: ServerId, message: Message): void;
  /** The server did not answer; its address may have changed. */
  missed(server: ServerId): void;
}

/** Asks a chunk's other replicas what a host would. Each call gives undefined if no answer came in that epoch. */
export class Peers {
  private readonly requests: Requests<PeerReply>;
  private readonly patience = new Map<ServerId, number>();

  constructor(private readonly options: PeersOptions) {
    this.requests = new Requests(options.clock);
  }

  receive(message: PeerReply): void {
    this.requests.answer(message);
  }

  /** The other members, in random order, with those that lately did not answer last. */
  members({ replica: { note } }: Copy): ServerId[] {
    return (note?.members ?? [])
      .filter((server) => server !== note?.server)
      .map((server) => ({ server, rank: (this.patience.get(server) ?? 0) + this.options.random() }))
      .sort((a, b) => a.rank - b.rank)
      .map(({ server }) => server);
  }

  async exchange(
    server: ServerId,
    { replica: { chunk } }: Copy,
    epoch: number,
    asks: Ask[],
  ): Promise<Answer[] | undefined> {
    if (asks.length === 0) return [];
    const reply = await this.ask(server, (request) => ({
      type: 'exchange',
      chunk,
      epoch,
      generation: PEER,
      request,
      asks,
    }));
    return reply?.type === 'exchanged' && reply.answers.length > 0 ? reply.answers : undefined;
  }

  async survey(
    server: ServerId,
    { replica: { chunk }, chunkBytes: length }: Copy,
    epoch: number,
  ): Promise<Range[] | undefined> {
    const reply = await this.ask(server, (request) => ({
      type: 'survey',
      chunk,
      epoch,
      generation: PEER,
      request,
      offset: 0,
      length,
    }));
    return reply?.type === 'surveyed' ? reply.ranges : undefined;
  }

  private async ask(server: ServerId, message: (request: number) => Message): Promise<PeerReply | undefined> {
    const patience = this.patience.get(server) ?? PATIENCE_MS;
    const reply = await this.requests.ask(patience, 1, (request) => this.options.send(server, message(request)));
    if (reply) {
      this.patience.delete(server);
    } else {
      this.patience.set(server, Math.min(2 * patience, MAX_PATIENCE_MS));
      this.options.missed(server);
    }
    return reply;
  }
}
