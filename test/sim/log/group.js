import { SimDisk } from '../disk.js';
import { World } from '../world.js';

/** Managers' logs alone, under a state machine that lists its commands. Every apply and every view is checked. */
export class Group {
  /** The one true order, as far as anyone has applied it. */
  order = [];
  /** The chance that a message is lost, sent twice, or held for up to `lateMs`. */
  network = { loss: 0, duplicate: 0, late: 0, lateMs: 2000 };
  /** Drops the messages for which it holds. */
  filter = undefined;
  /** Sees each message as it is sent. */
  onSend = undefined;
  #cut = new Set();
  #commands = 0;

  /** `openLog` is passed in, so that a group can run the sources or a build. */
  constructor(openLog, { seed = 1, count = 3, snapshotAfterBytes, trace } = {}) {
    Object.assign(this, { openLog, count, snapshotAfterBytes, trace });
    const world = (this.world = new World(seed));
    this.random = world.random;
    this.ids = Array.from({ length: count }, (_, id) => id);
    this.managers = this.ids.map((id) => ({
      id,
      disk: new SimDisk({ random: world.random.fork(), schedule: (delay, action) => world.schedule(delay, action) }),
      /** The most commands that any of its runs has applied. */
      reached: 0,
    }));
  }

  start(id, { self = id, count = this.count } = {}) {
    const manager = this.managers[id];
    const { world, random } = this;
    const process = world.spawn(`manager-${id}`, { skew: random.between(0, 1e6), rate: random.between(0.98, 1.02) });
    Object.assign(manager, { process, log: undefined, failure: undefined, commands: [] });
    const note = (fields, message) => this.trace?.(world.now, process.name, message, fields);
    const stop = (error) => {
      if (error.name !== 'AshlarError') world.fail(error);
      manager.failure = error;
      this.crash(id);
    };
    this.openLog({
      self,
      count,
      disk: manager.disk.mount(),
      clock: process.clock,
      random: random.fork(),
      log: { debug: note, info: note, warn: note, error: note },
      machine: this.#machine(manager),
      send: (to, message) => this.#send(id, to, message),
      onFailure: stop,
      snapshotAfterBytes: this.snapshotAfterBytes,
    }).then((log) => process.alive && (manager.log = log), stop);
  }

  /** `how` is a method of the disk: crash, powerLoss or wipe. */
  crash(id, how = 'crash') {
    const manager = this.managers[id];
    manager.process?.crash();
    manager.log = undefined;
    manager.disk[how]();
  }

  restart(id, how) {
    this.crash(id, how);
    this.start(id);
  }

  cutOneWay(from, to) {
    this.#cut.add(from * 8 + to);
  }

  cut(some, others) {
    for (const a of some) for (const b of others) this.#cut.add(a * 8 + b).add(b * 8 + a);
  }

  mend() {
    this.#cut.clear();
  }

  view(id) {
    const { log, commands, reached } = this.managers[id];
    const view = log?.view;
    if (view && commands.length < reached) throw new Error(`manager ${id} shows a view with a state that went back`);
    return view;
  }

  /** Whether exactly these managers are in one view. */
  together(ids = this.ids) {
    const first = this.view(ids[0]);
    return first?.members.join() === ids.join() && ids.every((id) => this.view(id)?.id === first.id);
  }

  async formed(ids = this.ids, limit = 10_000) {
    if (!(await this.world.runUntil(() => this.together(ids), limit))) {
      throw new Error(`managers ${ids} formed no view in ${limit} ms`);
    }
  }

  async found() {
    for (const id of this.ids) this.start(id);
    await this.formed();
    return this;
  }

  /** Proposes a new command, and gives its place in the order. */
  async propose(id, padding = '') {
    const name = `${id}:${++this.#commands}`;
    const known = this.order.length;
    const place = await this.managers[id].log.propose({ name, padding });
    if (this.order[place]?.name !== name || place < known) this.world.fail(new Error(`${name} got another's result`));
    return place;
  }

  commit(id, padding) {
    return this.world.settle(this.propose(id, padding));
  }

  #machine(manager) {
    return {
      apply: (command) => {
        const place = manager.commands.push(command) - 1;
        if (place === this.order.length) {
          if (this.order.some(({ name }) => name === command.name)) throw new Error(`${command.name} applied twice`);
          this.order.push(command);
        }
        this.#agree(manager, place);
        return place;
      },
      snapshot: () => JSON.stringify(manager.commands),
      restore: (snapshot) => {
        manager.commands = JSON.parse(snapshot);
        for (const place of manager.commands.keys()) this.#agree(manager, place);
      },
    };
  }

  #agree(manager, place) {
    const [mine, agreed] = [manager.commands[place], this.order[place]];
    if (mine.name !== agreed?.name || mine.padding !== agreed.padding) {
      throw new Error(`manager ${manager.id} has ${mine.name} at ${place}, where another applied ${agreed?.name}`);
    }
    manager.reached = Math.max(manager.reached, place + 1);
  }

  #send(from, to, message) {
    const { random, network, world } = this;
    this.onSend?.(from, to, message);
    if (this.#cut.has(from * 8 + to) || this.filter?.(from, to, message) || random.chance(network.loss)) return;
    const target = this.managers[to];
    const deliver = () => target.process?.schedule(0, () => target.log?.receive(from, message));
    do world.schedule(random.between(0.05, random.chance(network.late) ? network.lateMs : 0.5), deliver);
    while (random.chance(network.duplicate));
  }
}
