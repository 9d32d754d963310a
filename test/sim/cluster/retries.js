import { commits } from '../../../dist/protocol/layout/layout.js';

const nameOf = ({ chunk, generation, epoch, sequence }) => `${chunk} ${generation} ${epoch} ${sequence}`;

/**
 * Watches the wire for a write that is sent again although a verdict committed it. It would take effect twice, which
 * a client sees only if it reads in the moment between.
 */
export class Retries {
  /** The last prewrite of each buffer. */
  #attempts = new WeakMap();
  #verdicts = new Map();
  /** A verdict no longer lists a void that every replica has settled. */
  #aborted = new Set();

  constructor(fail) {
    this.fail = fail;
  }

  observe(message) {
    for (const { chunk, layout } of message.assignments ?? []) {
      for (const verdict of layout.verdicts)
        this.#verdicts.set(`${chunk} ${verdict.writer} ${verdict.epoch}`, [verdict]);
    }
    if (message.type === 'abort') this.#aborted.add(nameOf(message));
    if (message.type !== 'prewrite' || !message.data || message.forwarded) return;
    const last = this.#attempts.get(message.data);
    this.#attempts.set(message.data, message);
    if (!last || last.epoch === message.epoch || this.#aborted.has(nameOf(last))) return;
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
