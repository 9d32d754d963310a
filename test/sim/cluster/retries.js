import { commits } from '../../../dist/protocol/layout/layout.js';

/**
 * Watches the wire for a write that is sent again although a verdict committed it. It would take effect twice, which
 * a client sees only if it reads in the moment between.
 */
export class Retries {
  /** The last prewrite of each buffer. */
  #attempts = new WeakMap();
  #verdicts = new Map();

  constructor(fail) {
    this.fail = fail;
  }

  observe(message) {
    for (const { chunk, layout } of message.assignments ?? []) {
      for (const verdict of layout.verdicts)
        this.#verdicts.set(`${chunk} ${verdict.writer} ${verdict.epoch}`, [verdict]);
    }
    if (message.type !== 'prewrite' || !message.data || message.forwarded) return;
    const last = this.#attempts.get(message.data);
    this.#attempts.set(message.data, message);
    if (!last || last.epoch === message.epoch) return;
    if (
      commits(
        this.#verdicts.get(`${last.chunk} ${last.generation} ${last.epoch}`) ?? [],
        last.generation,
        last.epoch,
        last.sequence,
      )
    ) {
      this.fail(new Error(`write ${last.sequence} of epoch ${last.epoch} was committed, and is sent again`));
    }
  }
}
