import { setTimeout as sleep } from 'node:timers/promises';
import { connectNbd } from '../../dist/nbd/client.js';
import { BlockModel } from './blocks.js';

const SECTOR = 512;
export const RANGE_BYTES = 1.25 * 2 ** 20;
const SECTORS = RANGE_BYTES / SECTOR;
/** Keeps the load light, so that two cores have time left for faults. */
const THINK_MS = 200;
const HISTORY = 200;

/** An NBD client that reads, writes and zeroes a range of its own, one request at a time, and checks every read. */
export class VerifyingClient {
  counts = { reads: 0, writes: 0, unanswered: 0 };
  /** The latest requests, to explain a failure. */
  history = [];
  #nbd;
  #stamp = 0;
  #rushing = 0;
  #audits = [];
  #stopped = false;
  #wake = () => {};
  #longestPauseMs = 0;
  /** When the client began to wait for the answer that it has not had, across reconnections. */
  #waitingSince;

  constructor({ volume, socket, offset, salt, random }) {
    Object.assign(this, { volume, socket, offset, random });
    this.model = new BlockModel(salt, offset / SECTOR, SECTORS);
  }

  /** Rejects at the first wrong answer. */
  async run() {
    while (!this.#stopped) {
      try {
        await this.#step();
      } catch (error) {
        if (error.code !== 'unavailable') throw new Error(`volume ${this.volume}: ${error.message}`, { cause: error });
        this.#nbd = undefined;
      }
      if (this.#rushing > 0 || this.#audits.length > 0) continue;
      await new Promise((resolve) => setTimeout((this.#wake = resolve), this.random.int(0, 2 * THINK_MS)));
    }
    await this.#nbd?.close();
  }

  stop() {
    this.#stopped = true;
  }

  /** While the changes add up to more than 0, the client does not rest between requests. */
  rush(change) {
    this.#rushing += change;
    this.#wake();
  }

  /** Resolves when the client has read back its whole range and then made a write. */
  audit() {
    this.#wake();
    return new Promise((resolve) => this.#audits.push(resolve));
  }

  /** The longest wait for an answer since the last call. */
  takePause() {
    const longest = this.#longestPauseMs;
    this.#longestPauseMs = 0;
    return longest;
  }

  async #step() {
    const { random } = this;
    this.#waitingSince ??= performance.now();
    const reconnected = !this.#nbd;
    while (!this.#nbd) {
      this.#nbd = await connectNbd(this.socket, this.volume).catch((error) => {
        if (this.history.at(-1)?.refusal !== error.message) this.#remember({ refusal: error.message });
        return sleep(25);
      });
    }
    const audits = this.#audits.length;
    // After a loss, some clients look before they overwrite the evidence. The others race with their lost request.
    if (audits > 0 || (reconnected && random.chance(0.7))) await this.#read(0, SECTORS);

    const count = random.chance(0.02) ? random.int(256, SECTORS) : random.pick([8, 8, 8, 32, random.int(1, 40)]);
    const anywhere = random.int(0, SECTORS - count);
    const sector = count % 8 === 0 ? anywhere - (anywhere % 8) : anywhere;
    if (audits === 0 && random.chance(0.35)) return this.#read(sector, count);
    await this.#write(random.chance(0.06) ? 0 : ++this.#stamp, sector, count);
    for (const resolve of this.#audits.splice(0, audits)) resolve();
  }

  async #read(sector, count) {
    const data = await this.#timed({ read: true }, sector, count, (at) => this.#nbd.read(at, count * SECTOR));
    this.model.read(sector, data);
    this.counts.reads++;
  }

  async #write(stamp, sector, count) {
    const send = (at) =>
      stamp === 0 ? this.#nbd.zero(at, count * SECTOR) : this.#nbd.write(at, this.model.data(stamp, sector, count));
    let acknowledged = false;
    try {
      await this.#timed({ stamp }, sector, count, send);
      acknowledged = true;
    } finally {
      this.model.wrote(stamp, sector, count, acknowledged);
      this.counts[acknowledged ? 'writes' : 'unanswered']++;
    }
  }

  async #timed(fields, sector, count, send) {
    const entry = this.#remember({ ...fields, offset: this.offset + sector * SECTOR, length: count * SECTOR });
    this.#waitingSince ??= performance.now();
    const result = await send(entry.offset);
    entry.answered = Date.now();
    this.#longestPauseMs = Math.max(this.#longestPauseMs, performance.now() - this.#waitingSince);
    this.#waitingSince = undefined;
    return result;
  }

  #remember(fields) {
    if (this.history.push({ time: Date.now(), ...fields }) > HISTORY) this.history.shift();
    return this.history.at(-1);
  }
}
