import { commits } from '../../../dist/protocol/layout/layout.js';

/**
 * Watches the wire for a write that is sent again although a verdict committed it. It would take effect twice, which
 * a client sees only if it reads in the moment between.
 */
export class Retries {
  /** The last prewrite of each buffer. */
  #attempts = new WeakMap();
  #verdicts = new Map();
  /** By host and epoch. A verdict does not list the voids that replicas have applied already. */
  #streams = new Map();

  constructor(fail) {
    this.fail = fail;
  }

  observe(message) {
    for (const { chunk, layout } of message.assignments ?? []) {
      for (const verdict of layout.verdicts)
        this.#verdicts.set(`${chunk} ${verdict.writer} ${verdict.epoch}`, [verdict]);
    }
    if (message.type === 'abort') this.#stream(message).aborted.add(message.sequence);
    if (message.type === 'commit' || message.type === 'intend') {
      const stream = this.#stream(message);
      stream.settled = Math.max(stream.settled, message.committed);
    }
    if (message.type !== 'prewrite' || !message.data || message.forwarded) return;
    const last = this.#attempts.get(message.data);
    this.#attempts.set(message.data, message);
    if (!last || last.epoch === message.epoch) return;
    const { aborted, settled } = this.#stream(last);
    if (aborted.has(last.sequence) && last.sequence <= settled) return;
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

  #stream({ chunk, generation, epoch }) {
    const key = `${chunk} ${generation} ${epoch}`;
    if (!this.#streams.has(key)) this.#streams.set(key, { aborted: new Set(), settled: 0 });
    return this.#streams.get(key);
  }
}
