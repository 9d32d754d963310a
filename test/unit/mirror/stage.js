import { giveBack } from '../../../src/base/buffers.js';
import { reconcile } from '../../../src/protocol/layout/verdict.js';
import { MirrorHost } from '../../../src/protocol/mirror/host.js';
import { Replica } from '../../../src/protocol/mirror/replica.js';
import { Traffic } from '../../../src/protocol/traffic.js';

export const BLOCK = 4096;
const CHUNK = 7;

/** A replica over the simplest store: a map from each block to the letter it is filled with. */
class Server {
  blocks = new Map();
  stamps = new Map();
  hasRoom = true;
  leased = true;
  #staged = new Map();
  #last = undefined;

  constructor(name, post) {
    const reply = (to, message) => post(name, to, message);
    this.replica = new Replica(CHUNK, name, {
      stage: (write, data) => this.#staged.set(write.sequence, { ...(this.#last = write), data }),
      cancel: (sequence) => (this.#staged.get(sequence).kind = 'void'),
      discard: (sequence) => this.#staged.delete(sequence),
      commit: (sequence, stamp) => {
        this.#put({ ...this.#staged.get(sequence), stamp });
        this.#staged.delete(sequence);
      },
      install: (run) => this.#put(run),
      setNote() {},
      wipe: () => this.blocks.clear(),
      hasRoom: () => this.hasRoom,
      isCrowded: () => false,
      reply,
      replyWhenDurable: reply,
      forward: reply,
      answer: (to, { epoch, request, offset }) => {
        const data = Buffer.alloc(BLOCK, this.blocks.get(offset / BLOCK) ?? '-');
        reply(to, { type: 'data', chunk: CHUNK, epoch, request, leased: this.leased, data });
      },
    });
  }

  /** What it asks of the managers in each of its next beats. */
  beats(count) {
    return Array.from({ length: count }, () => this.replica.beat());
  }

  restart() {
    const { note, effects } = this.replica;
    this.replica = new Replica(CHUNK, note.server, effects, {
      note,
      staged: [...this.#staged.values()],
      last: this.#last,
    });
  }

  #put({ offset, data, stamp }) {
    this.blocks.set(offset / BLOCK, data.toString('latin1', 0, 1));
    this.stamps.set(offset / BLOCK, stamp);
  }
}

class Client {
  aborts = [];
  /** The servers that its gateway has not heard from lately. */
  silent = [];
  /** Its clock, in milliseconds. */
  now = 1000;

  constructor(name, post, options) {
    const effects = {
      send: (to, message) => post(name, to, message),
      aborted: (cause) => this.aborts.push(cause),
      giveBack,
      refresh() {},
      count() {},
      isLocal: (server) => server === 'a',
      isSilent: (server) => this.silent.includes(server),
      now: () => this.now,
      random: () => 0.5,
    };
    this.core = new MirrorHost({ chunk: CHUNK, effects, ...options });
  }

  /** The result's `outcome` is `pending`, `done` or the failure. */
  write(block, letter, length = BLOCK) {
    const result = { outcome: 'pending' };
    const done = (failure) => (result.outcome = failure ?? 'done');
    this.core.write({ offset: block * BLOCK, length, data: Buffer.alloc(length, letter), done });
    return result;
  }

  /** The result's `outcome` is `pending`, the letter read or the failure. */
  read(block) {
    const result = { outcome: 'pending' };
    const done = (failure, data) => (result.outcome = failure ?? data.toString('latin1', 0, 1));
    this.core.read({ kind: 'read', offset: block * BLOCK, length: BLOCK, done });
    return result;
  }
}

/** The replicas a, b and c of one chunk, its `host`, and its `rival` if it is shared. Messages wait for `run`. */
export class Stage {
  inFlight = [];
  traffic = new Traffic();
  layout = {
    epoch: 1,
    writers: [],
    nodes: [],
    minReplicas: 2,
    base: 0,
    members: ['a', 'b', 'c'],
    joiners: [],
    away: [],
    verdicts: [],
  };

  constructor({ deadlineMs = 0, protocol = 'mirror', shared = false, dissemination = 'fanout' } = {}) {
    const post = (from, to, message) => this.inFlight.push({ from, to, message });
    const rules = (this.rules = {
      protocol,
      shared,
      replicas: 3,
      readQuorum: protocol === 'mirror' ? 1 : 2,
    });
    for (const name of this.layout.members) this[name] = new Server(name, post);
    const names = shared ? ['host', 'rival'] : ['host'];
    this.changeEpoch({ reporting: 'abc', writers: names.map((_, index) => index + 1) });
    const options = { rules, deadlineMs, dissemination, traffic: this.traffic, layout: this.layout };
    this.clients = names.map(
      (name, index) => (this[name] = new Client(name, post, { ...options, generation: index + 1 })),
    );
  }

  /** Delivers until nothing is in flight. Messages that `lost` picks vanish, and are returned. */
  run(lost = () => false) {
    const vanished = [];
    for (let next; (next = this.inFlight.shift());) {
      const { from, to, message } = next;
      if (lost({ from, to, ...message })) vanished.push(next);
      else (this[to].core ?? this[to].replica).receive(from, message);
    }
    return vanished;
  }

  wait(ms, lost) {
    for (let passed = 0; passed < ms; passed += 50) {
      for (const client of this.clients) {
        client.now += 50;
        client.core.tick(50);
      }
      this.run(lost);
    }
  }

  assignment() {
    return { chunk: CHUNK, layout: this.layout, volume: 'v', chunkBytes: 2 ** 30, rules: this.rules };
  }

  /** Seals the servers in `reporting`, decides, and opens on the new write set. The hosts are not told. */
  changeEpoch({ reporting, members, joiners = '', writers = this.layout.writers }) {
    const old = this.layout;
    const reports = new Map([...reporting].map((name) => [name, this[name].replica.seal(this.assignment())]));
    const { verdicts, sound } = reconcile(this.rules, old, reports);
    this.layout = {
      ...old,
      epoch: old.epoch + 1,
      writers,
      base: old.base + (this.rules.shared ? 1 : (verdicts[0]?.through ?? 0)),
      members: [...(members ?? sound.keys())],
      joiners: [...joiners].map((server) => ({ server })),
      verdicts: [...verdicts, ...old.verdicts],
    };
    for (const name of [...this.layout.members, ...joiners]) this[name].replica.adopt(this.assignment());
  }

  tellHosts() {
    for (const { core } of this.clients) core.adopt(this.layout);
  }

  /** What a, b and c have committed to a block. */
  copies(block) {
    return [this.a, this.b, this.c].map(({ blocks }) => blocks.get(block) ?? '-').join('');
  }
}

export const cutOff =
  (...names) =>
  ({ from, to }) =>
    names.includes(from) || names.includes(to);
