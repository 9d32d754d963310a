import type { Clock } from '../base/clock.js';
import { AshlarError } from '../base/errors.js';
import type { DialedLink, Network } from '../net/network.js';
import { Requests } from '../net/requests.js';
import { managerIdentity, type VolumeFacts } from '../protocol/layout/messages.js';
import { SILENCE_MS } from '../protocol/layout/timing.js';
import type { Message, MessageOf } from '../protocol/wire.js';

const RESEND_MS = 250;

type Question = Omit<MessageOf<'describe'>, 'request'> | Omit<MessageOf<'claim'>, 'request'>;

/** A gateway's links to the managers. Everything goes to all of them, and whichever directs answers. */
export class ManagerLinks {
  private readonly links: DialedLink<Message>[];
  private readonly requests: Requests<MessageOf<'answer'>>;
  /** Of the list of sessions that each manager has. */
  private readonly versions: string[] = [];
  private heardAt = -Infinity;

  constructor(
    network: Network<Message>,
    addresses: string[],
    private readonly clock: Clock,
    receive: (message: Message) => void,
  ) {
    this.requests = new Requests(clock);
    this.links = addresses.map((address, id) =>
      network.dial(address, managerIdentity(id), (message) => {
        this.heardAt = clock.now();
        if (message.type === 'gateway-news') this.versions[id] = message.version;
        if (message.type === 'answer') this.requests.answer(message);
        else receive(message);
      }),
    );
  }

  /** Only managers in a majority speak to gateways. */
  get reachable(): boolean {
    return this.clock.now() - this.heardAt < SILENCE_MS;
  }

  send(message: Message): void {
    for (const link of this.links) link.send(message);
  }

  beat(beat: MessageOf<'gateway-beat'>): void {
    this.links.forEach((link, id) =>
      link.send(this.versions[id] === beat.version ? { ...beat, sessions: undefined } : beat),
    );
  }

  /** Undefined if no answer came in time. A refusal is thrown. */
  async ask(question: Question, patienceMs: number): Promise<VolumeFacts[] | undefined> {
    const send = (request: number): void => this.send({ ...question, request });
    const answer = await this.requests.ask(RESEND_MS, patienceMs / RESEND_MS, send);
    if (answer?.error) throw new AshlarError(answer.error.code, answer.error.message);
    return answer?.volumes;
  }

  close(): void {
    for (const link of this.links) link.close();
  }
}
