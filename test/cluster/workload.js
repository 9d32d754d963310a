import { BLOCK } from '../../dist/base/geometry.js';
import { until } from './harness.js';

const LANES = 8;
const SLOTS_PER_LANE = 16;

/** Version 0 is a block that was never written. */
const content = (offset, version) => Buffer.alloc(BLOCK, version ? `block ${offset} version ${version};` : 0);

/**
 * Writes and reads places spread over a whole volume, and knows what each must hold. A place belongs to one lane, which
 * has one request in flight, so only a write that was cut off leaves two answers open.
 */
export class Workload {
  /** Writes acknowledged so far. */
  writes = 0;
  /** The time that the slowest request took. */
  longestMs = 0;
  #slots;
  #lanes = [];
  #running = false;
  #failure;

  constructor(sizeBytes) {
    const stride = Math.floor(sizeBytes / (LANES * SLOTS_PER_LANE) / BLOCK) * BLOCK;
    this.#slots = Array.from({ length: LANES * SLOTS_PER_LANE }, (_, n) => ({
      offset: n * stride,
      // Small and large writes take different paths through a store.
      blocks: Math.min(stride / BLOCK, n % 9 === 0 ? 64 : 1 + (n % 2)),
      sent: 0,
      acknowledged: 0,
    }));
  }

  /** Zeroes its places, for a volume that is not new. */
  async erase(client) {
    await Promise.all(this.#slots.map(({ offset, blocks }) => client.zero(offset, blocks * BLOCK)));
  }

  start(client) {
    [this.#running, this.#failure] = [true, undefined];
    this.#lanes = Array.from({ length: LANES }, (_, lane) =>
      this.#run(client, lane).catch((error) => (this.#failure ??= error)),
    );
    return this;
  }

  /** Waits until every place has been written about once more. */
  async progress() {
    const target = this.writes + this.#slots.length;
    await until('the workload makes progress', () => this.#failure || this.writes >= target);
    if (this.#failure) throw this.#failure;
  }

  /** Throws if any request failed or any read was wrong. */
  async stop() {
    this.#running = false;
    await Promise.all(this.#lanes);
    if (this.#failure) throw this.#failure;
  }

  /** Checks that the volume holds every acknowledged write. */
  async verify(client) {
    await Promise.all(this.#slots.map((slot) => this.#check(client, slot)));
  }

  async #run(client, lane) {
    // Each lane has places all over the volume, so that one stuck chunk stops them all.
    const slotAt = (step) => this.#slots[(step % SLOTS_PER_LANE) * LANES + lane];
    for (let step = 0; this.#running; step++) {
      const slot = slotAt(step);
      const version = ++slot.sent;
      const blocks = Array.from({ length: slot.blocks }, (_, n) => content(slot.offset + n * BLOCK, version));
      await this.#timed(client.write(slot.offset, Buffer.concat(blocks)));
      slot.acknowledged = version;
      this.writes++;
      await this.#check(client, slotAt(step * 5));
    }
  }

  async #timed(request) {
    const started = performance.now();
    const result = await request;
    this.longestMs = Math.max(this.longestMs, performance.now() - started);
    return result;
  }

  async #check(client, { offset, blocks, sent, acknowledged }) {
    const data = await this.#timed(client.read(offset, blocks * BLOCK));
    for (let at = 0; at < data.length; at += BLOCK) {
      const block = data.subarray(at, at + BLOCK);
      if ([acknowledged, sent].some((version) => block.equals(content(offset + at, version)))) continue;
      const found = JSON.stringify(block.toString('latin1', 0, 48));
      throw new Error(`the block at ${offset + at} should hold version ${acknowledged}, but starts with ${found}`);
    }
  }
}

/** Creates a volume, and returns a client of it with a workload well under way. */
export async function loadedVolume(cluster, name, sizeBytes, parameters) {
  await cluster.createVolume(name, sizeBytes, parameters);
  const client = await cluster.connect(name);
  const load = new Workload(sizeBytes).start(client);
  await load.progress();
  return { client, load };
}
