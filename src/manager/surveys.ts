import type { ScrubProgress } from '../admin/api.js';
import { volumeOf, type ChunkId } from '../base/geometry.js';
import { Requests } from '../net/requests.js';
import type { ServerId } from '../protocol/layout/layout.js';
import { BATCH, type CopyPosition } from '../protocol/layout/messages.js';
import type { Volume } from '../protocol/layout/records.js';
import type { Message, MessageOf } from '../protocol/wire.js';
import type { Context } from './context.js';
import type { Servers } from './servers.js';

const RESEND_MS = 500;

type Reply = MessageOf<'measured' | 'scrubbed'>;

/** A copy of a chunk that is being made from a member's, or will be once it has a joiner. */
export interface Copying {
  chunk: ChunkId;
  source: ServerId;
  joiner?: ServerId;
}

/** Questions that only the chunk servers can answer. An undefined volume stands for all. */
export class Surveys {
  private readonly requests: Requests<Reply>;

  constructor(
    private readonly context: Context,
    private readonly servers: Servers,
  ) {
    this.requests = new Requests(context.clock);
  }

  receive(reply: Reply): void {
    this.requests.answer(reply);
  }

  /** The bytes allocated to one copy of each volume, by volume id. */
  async allocation(volume: Volume | undefined): Promise<Map<number, number>> {
    const chunks = new Map<ChunkId, number>();
    for (const [, reply] of await this.ask(volume, 2, (request) => ({
      type: 'measure',
      request,
      volume: volume?.id ?? 0,
    }))) {
      if (reply?.type !== 'measured') continue;
      for (const [chunk, bytes] of reply.chunks) chunks.set(chunk, Math.max(bytes, chunks.get(chunk) ?? 0));
    }
    const volumes = new Map<number, number>();
    for (const [chunk, bytes] of chunks) volumes.set(volumeOf(chunk), bytes + (volumes.get(volumeOf(chunk)) ?? 0));
    return volumes;
  }

  /** About how many bytes the copies have yet to move. Of very many, a sample is asked about. */
  async backlog(copies: Copying[]): Promise<number> {
    const stride = Math.ceil(copies.length / BATCH);
    const sample = copies.filter((_, index) => index % stride === 0);
    const measure = async (server: ServerId, ahead: CopyPosition[]): Promise<MessageOf<'measured'> | undefined> => {
      const send = (request: number): void => this.servers.send(server, { type: 'measure', request, volume: 0, ahead });
      const reply = await this.requests.ask(RESEND_MS, 2, send);
      return reply?.type === 'measured' && reply.positions ? reply : undefined;
    };
    const joiners = [...new Set(sample.flatMap(({ joiner }) => joiner ?? []))];
    const reports = new Map(await Promise.all(joiners.map(async (id) => [id, await measure(id, [])] as const)));
    const questions = new Map<ServerId, CopyPosition[]>();
    for (const { chunk, source, joiner } of sample) {
      const positions = joiner === undefined ? undefined : reports.get(joiner)?.positions;
      // A joiner that answers without the chunk has finished it.
      const position = positions ? positions.find(([id]) => id === chunk) : ([chunk, 0, 0] satisfies CopyPosition);
      if (position) questions.set(source, [...(questions.get(source) ?? []), position]);
    }
    const replies = await Promise.all([...questions].map(([source, ahead]) => measure(source, ahead)));
    const bytes = replies.flatMap((reply) => reply?.chunks ?? []).reduce((sum, [, ahead]) => sum + ahead, 0);
    return Math.round((bytes * copies.length) / Math.max(1, sample.length));
  }

  /** A server starts the pass when it first hears its token, so the managers need to remember nothing. */
  async scrub(token: string, volume: Volume | undefined): Promise<ScrubProgress> {
    const total: ScrubProgress = {
      done: true,
      checkedBytes: 0,
      damagedBlocks: 0,
      repairedBlocks: 0,
      silentServers: [],
    };
    const replies = await this.ask(volume, 6, (request) => ({
      type: 'scrub',
      request,
      token,
      volume: volume?.id ?? 0,
    }));
    for (const [server, reply] of replies) {
      if (reply?.type !== 'scrubbed') {
        total.silentServers.push(this.context.state.servers.get(server)?.name ?? server);
        continue;
      }
      total.done &&= reply.done;
      total.checkedBytes += reply.checkedBytes;
      total.damagedBlocks += reply.damagedBlocks;
      total.repairedBlocks += reply.repairedBlocks;
    }
    return total;
  }

  private ask(
    volume: Volume | undefined,
    attempts: number,
    question: (request: number) => Message,
  ): Promise<[ServerId, Reply | undefined][]> {
    const { state } = this.context;
    const holding = volume
      ? new Set(volume.layouts.flatMap(({ members }) => members))
      : [...state.servers.keys()].filter((server) => state.chunksOf(server).size > 0);
    return Promise.all(
      [...holding].map(async (server): Promise<[ServerId, Reply | undefined]> => {
        const send = (request: number): void => this.servers.send(server, question(request));
        return [server, state.isUp(server) ? await this.requests.ask(RESEND_MS, attempts, send) : undefined];
      }),
    );
  }
}
