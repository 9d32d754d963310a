import { reconcile } from '../../../src/protocol/layout/verdict.js';
import { MirrorHost } from '../../../src/protocol/mirror/host.js';
import { Replica } from '../../../src/protocol/mirror/replica.js';

const BLOCK = 4096;
const CHUNK = 7;

/** A replica over the simplest store: a map from each block to the letter it is filled with. */
class Server {
  blocks = new Map();
  stamps = new Map();
  hasRoom = true;
  leased = true;
  #staged = new Map();

  constructor(name, post) {
    const reply = (_, message) => post(name, 'host', message);
    this.replica = new Replica(CHUNK, name, {
      stage: ({ sequence, offset }, data) => this.#staged.set(sequence, { offset, data }),
      cancel: (sequence) => this.#staged.delete(sequence),
      discard: (sequence) => this.#staged.delete(sequence),
      commit: (sequence, stamp) => this.#put({ ...this.#staged.get(sequence), stamp }),
      install: (run) => this.#put(run),
      setNote() {},
      wipe: () => this.blocks.clear(),
      reply,
      replyWhenDurable: reply,
      answer: (to, { epoch, request, offset }) => {
        const data = Buffer.alloc(BLOCK, this.blocks.get(offset / BLOCK) ?? '-');
        reply(to, { type: 'data', chunk: CHUNK, epoch, request, leased: this.leased, data });
      },
    });
  }

  #put({ offset, data, stamp }) {
    this.blocks.set(offset / BLOCK, data.toString('latin1', 0, 1));
    this.stamps.set(offset / BLOCK, stamp);
  }
}

/** One host and the replicas a, b and c of one chunk. Messages wait until a test delivers or loses them. */
export class Stage {
  inFlight = [];
  aborts = [];
  layout = { epoch: 1, generation: 0, sizeBytes: 16 * BLOCK, members: ['a', 'b', 'c'], joiners: [], away: [] };

  constructor({ deadlineMs = 0 } = {}) {
    const post = (from, to, message) => this.inFlight.push({ from, to, message });
    for (const name of this.layout.members) this[name] = new Server(name, post);
    this.changeEpoch({ reporting: 'abc', generation: 1 });
    const effects = {
      send: (to, message) => post('host', to, message),
      refresh() {},
      aborted: (cause) => this.aborts.push(cause),
    };
    this.host = new MirrorHost({
      chunk: CHUNK,
      minReplicas: 2,
      deadlineMs,
      effects,
      layout: this.layout,
      nearest: ({ members }) => members[0],
    });
  }

  /** The result's `outcome` is `pending`, `done` or the failure. */
  write(block, letter) {
    const result = { outcome: 'pending' };
    const done = (failure) => (result.outcome = failure ?? 'done');
    this.host.write({ offset: block * BLOCK, length: BLOCK, data: Buffer.alloc(BLOCK, letter), done });
    return result;
  }

  /** The result's `outcome` is `pending`, the letter read or the failure. */
  read(block) {
    const result = { outcome: 'pending' };
    const done = (failure, data) => (result.outcome = failure ?? data.toString('latin1', 0, 1));
    this.host.read({ kind: 'read', offset: block * BLOCK, length: BLOCK, done });
    return result;
  }

  /** Delivers until nothing is in flight. Messages that `lost` picks vanish. */
  run(lost = () => false) {
    for (let next; (next = this.inFlight.shift());) {
      const { from, to, message } = next;
      if (lost({ from, to, ...message })) continue;
      if (to === 'host') this.host.receive(from, message);
      else this[to].replica.receive('host', message, this[to].hasRoom);
    }
  }

  wait(ms, lost) {
    for (let passed = 0; passed < ms; passed += 50) {
      this.host.tick(50);
      this.run(lost);
    }
  }

  assignment() {
    return { chunk: CHUNK, layout: this.layout, volume: 'v', chunkBytes: 16 * BLOCK };
  }

  /** Seals the servers in `reporting`, decides, and opens on the new write set. The host is not told. */
  changeEpoch({ reporting, members = reporting, joiners = '', generation = this.layout.generation }) {
    const reports = new Map([...reporting].map((name) => [name, this[name].replica.seal(this.assignment())]));
    const { verdict } = reconcile(this.layout, reports);
    this.layout = {
      ...this.layout,
      epoch: this.layout.epoch + 1,
      generation,
      members: [...members],
      joiners: [...joiners].map((server) => ({ server })),
      verdict: verdict.through > 0 ? verdict : this.layout.verdict,
    };
    for (const name of members + joiners) this[name].replica.adopt(this.assignment());
  }

  tellHost() {
    this.host.adopt(this.layout);
  }

  /** What a, b and c have committed to a block. */
  copies(block) {
    return [this.a, this.b, this.c].map(({ blocks }) => blocks.get(block) ?? '-').join('');
  }
}
