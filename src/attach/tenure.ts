import { setTimeout } from 'node:timers/promises';
import { AshlarError, messageOf } from '../base/errors.js';
import { MiB } from '../base/geometry.js';
import { Link } from '../nbd/link.js';
import { forceSendBuffer } from '../net/send-buffer.js';

const OPEN_MS = 30_000;
const FIRST_RETRY_MS = 20;
const LAST_RETRY_MS = 250;

async function connect(gatewaySocket: string, volume: string, signal: AbortSignal): Promise<Link> {
  const link = await Link.open(gatewaySocket, volume, signal);
  // With the usual 208 KiB, a large write takes several system calls and wake-ups at each end.
  forceSendBuffer(link.fd, 2 * MiB);
  return link;
}

export interface TenureEvents {
  /** Called again whenever the reason changes. */
  waiting(reason: string): void;
  resumed(): void;
  /** The volume is no longer this node's. No request will be sent or answered again. */
  lost(reason: string): void;
}

/**
 * One unbroken stretch in which this node has a volume. It gives out connections only while that lasts, which is what
 * makes it safe to send a request again: its caller is still waiting, and so has not yet overwritten the range; and
 * nobody else has had the chance.
 */
export class Tenure {
  static async begin(gatewaySocket: string, volume: string): Promise<{ tenure: Tenure; link: Link }> {
    const link = await connect(gatewaySocket, volume, AbortSignal.timeout(OPEN_MS));
    return { tenure: new Tenure(gatewaySocket, volume, link.tenure), link };
  }

  constructor(
    private readonly gatewaySocket: string,
    readonly volume: string,
    readonly id: string,
  ) {}

  /** One attempt. Any failure but `unavailable` means that the tenure is over. */
  async open(signal = AbortSignal.timeout(OPEN_MS)): Promise<Link> {
    const link = await connect(this.gatewaySocket, this.volume, signal);
    if (link.tenure === this.id) return link;
    link.destroy();
    throw new AshlarError('in-use', `another node has had ${this.volume} since, or it is another volume of that name`);
  }

  /** The volume's size now. Asking also lets the connections that are open reach that far. */
  async size(): Promise<number> {
    const link = await this.open();
    link.destroy();
    return link.size;
  }

  /** Tries until there is a connection, the tenure is lost, or `signal` aborts. */
  async reopen(events: TenureEvents, signal: AbortSignal): Promise<Link | undefined> {
    let reason = 'the connection to the gateway closed';
    let reported = '';
    for (let delay = FIRST_RETRY_MS; !signal.aborted; delay = Math.min(2 * delay, LAST_RETRY_MS)) {
      if (reason !== reported) events.waiting((reported = reason));
      await setTimeout(delay);
      try {
        return await this.open(signal);
      } catch (error) {
        reason = messageOf(error);
        if (error instanceof AshlarError && error.code !== 'unavailable') return void events.lost(reason);
      }
    }
    return undefined;
  }
}
