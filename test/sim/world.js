/** A generator of numbers in [0, 1) (sfc32), with helpers. Equal seeds give equal sequences. */
export function seededRandom(seed) {
  let [a, b, c, d] = [0x9e3779b9, Math.floor(seed / 2 ** 32), seed | 0, 1];
  const random = () => {
    const sum = (((a + b) | 0) + d) | 0;
    d = (d + 1) | 0;
    a = b ^ (b >>> 9);
    b = (c + (c << 3)) | 0;
    c = (((c << 21) | (c >>> 11)) + sum) | 0;
    return (sum >>> 0) / 2 ** 32;
  };
  for (let i = 0; i < 15; i++) random();
  /** An integer from `low` to `high`, both included. */
  random.int = (low, high) => low + Math.floor(random() * (high - low + 1));
  random.between = (low, high) => low + random() * (high - low);
  random.chance = (probability) => random() < probability;
  random.pick = (items) => items[Math.floor(random() * items.length)];
  /** An independent generator, so that one user's draws do not shift another's. */
  random.fork = () => seededRandom(Math.floor(random() * 2 ** 32));
  return random;
}

const earlier = (a, b) => a.time < b.time || (a.time === b.time && a.order < b.order);

/** A binary heap. Events due at the same time leave in the order they came. */
class EventQueue {
  #heap = [];

  get first() {
    return this.#heap[0];
  }

  push(event) {
    const heap = this.#heap;
    let at = heap.length;
    while (at > 0 && earlier(event, heap[(at - 1) >> 1])) {
      heap[at] = heap[(at - 1) >> 1];
      at = (at - 1) >> 1;
    }
    heap[at] = event;
  }

  dropFirst() {
    const heap = this.#heap;
    const event = heap.pop();
    if (heap.length === 0) return;
    let at = 0;
    for (let child = 1; child < heap.length; child = 2 * at + 1) {
      if (child + 1 < heap.length && earlier(heap[child + 1], heap[child])) child++;
      if (!earlier(heap[child], event)) break;
      heap[at] = heap[child];
      at = child;
    }
    heap[at] = event;
  }
}

/** One run of one process. Whatever it waits for comes through here, so that a pause holds it and a crash drops it. */
class SimProcess {
  alive = true;
  /** While paused, the events that fell due. */
  held = undefined;

  constructor(world, name, { skew = 0, rate = 1 }) {
    this.world = world;
    this.name = name;
    /** A `Clock` that starts `skew` ahead of the world's and runs at `rate` times its speed. */
    this.clock = {
      now: () => skew + world.now * rate,
      after: (delay, action) => world.after(delay / rate, action, this),
    };
  }

  get paused() {
    return this.held !== undefined;
  }

  /** Runs `action` in this process after `delay` of the world's time. */
  schedule(delay, action) {
    this.world.schedule(delay, action, this);
  }

  pause() {
    this.held ??= [];
  }

  resume() {
    const held = this.held ?? [];
    this.held = undefined;
    for (const event of held) this.world.requeue(event);
  }

  crash() {
    this.alive = false;
    this.held = undefined;
  }
}

const settled = Promise.resolve();

/** Simulated time, in milliseconds. Each event runs alone, and every promise it settles runs before the next. */
export class World {
  now = 0;
  /** How many events have run. */
  events = 0;
  #queue = new EventQueue();
  #order = 0;
  #failure = undefined;

  constructor(seed) {
    this.random = seededRandom(seed);
    /** A true `Clock` that belongs to no process. */
    this.clock = { now: () => this.now, after: (delay, action) => this.after(delay, action) };
  }

  spawn(name, clockOptions = {}) {
    return new SimProcess(this, name, clockOptions);
  }

  schedule(delay, action, owner) {
    const event = { time: this.now + Math.max(0, delay), order: this.#order++, action, owner };
    this.#queue.push(event);
    return event;
  }

  /** As `schedule`; the result cancels it. */
  after(delay, action, owner) {
    const event = this.schedule(delay, action, owner);
    return () => void (event.action = undefined);
  }

  /** Puts a held event back. It is overdue, so it runs before anything newer. */
  requeue(event) {
    this.#queue.push(event);
  }

  /** Makes the current or next run reject with `error`. */
  fail(error) {
    this.#failure ??= error;
  }

  /** Runs until `done()` holds, giving true, or until `limit` has passed, giving false. */
  runUntil(done, limit) {
    const deadline = this.now + limit;
    return new Promise((resolve, reject) => {
      // A tick queued by a microtask runs only when no microtask is left.
      const drain = () => process.nextTick(step);
      const step = () => {
        try {
          if (this.#failure) throw this.#failure;
          if (done()) return resolve(true);
          if (!this.#runNext(deadline)) return resolve(false);
          settled.then(drain);
        } catch (error) {
          reject(error);
        }
      };
      settled.then(drain);
    });
  }

  async run(duration) {
    await this.runUntil(() => false, duration);
  }

  /** Runs until `promise` settles, and gives its outcome. */
  async settle(promise, limit = 60_000) {
    let done = false;
    const finish = () => (done = true);
    promise.then(finish, finish);
    if (!(await this.runUntil(() => done, limit))) throw new Error(`still waiting after ${limit} simulated ms`);
    return promise;
  }

  #runNext(deadline) {
    for (let event = this.#queue.first; event && event.time <= deadline; event = this.#queue.first) {
      this.#queue.dropFirst();
      const { action, owner } = event;
      if (!action || owner?.alive === false) continue;
      if (owner?.held) {
        owner.held.push(event);
        continue;
      }
      if (event.time > this.now) this.now = event.time;
      this.events++;
      action();
      return true;
    }
    if (deadline < Infinity) this.now = deadline;
    return false;
  }
}
