import { setTimeout } from 'node:timers/promises';
import type { Call, Link } from '../nbd/link.js';
import type { Tenure, TenureEvents } from './tenure.js';

const CLOSE_MS = 5000;

/** A link that outlives gateways. Calls wait while there is none, and those that a dead one left unanswered go again. */
export class ResumingLink {
  private readonly waiting: Call[] = [];
  private readonly closing = new AbortController();

  constructor(
    private readonly tenure: Tenure,
    private link: Link | undefined,
    private readonly events: TenureEvents,
  ) {
    void this.keepOpen();
  }

  submit(call: Call): void {
    if (!this.link?.submit(call)) this.waiting.push(call);
  }

  /** Resolves once the calls submitted so far have been answered, and says whether there were any. */
  async answered(): Promise<boolean> {
    const calls = [...(this.link?.unanswered ?? []), ...this.waiting];
    const answerTo = (call: Call): Promise<void> =>
      new Promise((resolve) => {
        const done = call.done.bind(call);
        call.done = (errno) => resolve(done(errno));
      });
    await Promise.all(calls.map(answerTo));
    return calls.length > 0;
  }

  /** Gives the gateway a moment to let go of the volume. Waiting calls are never answered. */
  async close(): Promise<void> {
    this.closing.abort();
    this.link?.disconnect();
    await Promise.race([this.link?.closed, setTimeout(CLOSE_MS)]);
    this.link?.destroy();
  }

  private async keepOpen(): Promise<void> {
    for (;;) {
      const unanswered = (await this.link?.closed) ?? [];
      const link = await this.tenure.reopen(this.events, this.closing.signal);
      if (!link) return;
      this.link = link;
      for (const call of [...unanswered, ...this.waiting.splice(0)]) this.submit(call);
      this.events.resumed();
    }
  }
}
