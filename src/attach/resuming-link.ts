import { setTimeout } from 'node:timers/promises';
import { AshlarError, messageOf } from '../base/errors.js';
import { type Call, Link } from '../nbd/link.js';

const OPEN_MS = 30_000;
const FIRST_RETRY_MS = 20;
const LAST_RETRY_MS = 250;
const CLOSE_MS = 5000;

export interface LinkEvents {
  /** Called again whenever the reason changes. */
  waiting(reason: string): void;
  resumed(): void;
  /** The volume is no longer this node's. No call will be sent or answered again. */
  lost(reason: string): void;
}

/**
 * A link that outlives gateways. Calls wait while there is none, and those that a dead one left unanswered are sent
 * again. That is safe because their caller is still waiting, and so has not yet overwritten the range; and
 * because the tenure is the same, so nobody else has.
 */
export class ResumingLink {
  readonly size: number;
  private readonly waiting: Call[] = [];
  private readonly closing = new AbortController();

  static async open(socketPath: string, volume: string, events: LinkEvents): Promise<ResumingLink> {
    const link = await Link.open(socketPath, volume, AbortSignal.timeout(OPEN_MS));
    return new ResumingLink(link, (signal) => Link.open(socketPath, volume, signal), events);
  }

  private constructor(
    private link: Link,
    private readonly reopen: (signal: AbortSignal) => Promise<Link>,
    private readonly events: LinkEvents,
  ) {
    this.size = link.size;
    void this.keepOpen();
  }

  submit(call: Call): void {
    if (!this.link.submit(call)) this.waiting.push(call);
  }

  /** Gives the gateway a moment to let go of the volume. Waiting calls are never answered. */
  async close(): Promise<void> {
    this.closing.abort();
    this.link.disconnect();
    await Promise.race([this.link.closed, setTimeout(CLOSE_MS)]);
    this.link.destroy();
  }

  private async keepOpen(): Promise<void> {
    for (;;) {
      const unanswered = await this.link.closed;
      const link = await this.reconnect();
      if (!link) return;
      this.link = link;
      for (const call of [...unanswered, ...this.waiting.splice(0)]) this.submit(call);
      this.events.resumed();
    }
  }

  private async reconnect(): Promise<Link | undefined> {
    const { signal } = this.closing;
    let reason = 'the connection to the gateway closed';
    let reported = '';
    for (let delay = FIRST_RETRY_MS; !signal.aborted; delay = Math.min(2 * delay, LAST_RETRY_MS)) {
      if (reason !== reported) this.events.waiting((reported = reason));
      await setTimeout(delay);
      try {
        const link = await this.reopen(signal);
        if (link.tenure === this.link.tenure) return link;
        link.destroy();
        return void this.events.lost('another node has had the volume since, or it is another volume of that name');
      } catch (error) {
        reason = messageOf(error);
        if (error instanceof AshlarError && error.code !== 'unavailable') return void this.events.lost(reason);
      }
    }
    return undefined;
  }
}
