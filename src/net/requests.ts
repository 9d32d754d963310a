import type { Clock } from '../base/clock.js';

/** Matches replies to requests by number. */
export class Requests<Reply extends { request: number }> {
  private last = 0;
  private readonly waiting = new Map<number, (reply: Reply | undefined) => void>();

  constructor(private readonly clock: Clock) {}

  /** Calls `send` at once and again every `periodMs`. Gives undefined if `attempts` periods pass with no reply. */
  ask(periodMs: number, attempts: number, send: (request: number) => void): Promise<Reply | undefined> {
    const request = ++this.last;
    return new Promise((resolve) => {
      let cancel: () => void;
      const finish = (reply: Reply | undefined): void => {
        cancel();
        this.waiting.delete(request);
        resolve(reply);
      };
      const attempt = (left: number): void => {
        cancel = this.clock.after(periodMs, () => (left > 1 ? attempt(left - 1) : finish(undefined)));
        send(request);
      };
      this.waiting.set(request, finish);
      attempt(attempts);
    });
  }

  answer(reply: Reply): void {
    this.waiting.get(reply.request)?.(reply);
  }
}
