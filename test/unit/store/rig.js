import { openStore } from '../../../src/store/open.js';
import { SimDisk, TINY_GEOMETRY } from '../../sim/disk.js';
import { World } from '../../sim/world.js';

export const BLOCK = 4096;
export const EXTENT = TINY_GEOMETRY.extentBytes;
export const quietLog = { debug() {}, info() {}, warn() {}, error() {} };

/** Bytes that no other tag gives. */
export const pattern = (tag, length) => Buffer.alloc(length, Buffer.from(Uint32Array.of(tag).buffer));

/** A store on simulated disks. */
export class Rig {
  sequence = 0;
  failure = undefined;

  constructor({ seed = 1, paired = false, diskOptions, ...options } = {}) {
    this.world = new World(seed);
    this.disks = (paired ? ['/first', '/second'] : ['/first']).map((path) => this.newDisk({ path, ...diskOptions }));
    this.disk = this.disks[0];
    this.options = { geometry: TINY_GEOMETRY, ...options };
  }

  static async open(options) {
    const rig = new Rig(options);
    await rig.open();
    return rig;
  }

  newDisk(options) {
    const { world } = this;
    return new SimDisk({ random: world.random.fork(), schedule: (ms, act) => world.schedule(ms, act), ...options });
  }

  /** Begins to open the store, without letting time pass. */
  async start(options) {
    this.process = this.world.spawn('store');
    this.store = this.failure = undefined;
    this.store = await openStore({
      disk: this.disks[0].mount(),
      pairedDisk: this.disks[1]?.mount(),
      clock: this.process.clock,
      random: this.world.random.fork(),
      log: quietLog,
      onFailure: (error) => (this.failure = error),
      ...this.options,
      ...options,
    });
    return this.store;
  }

  open(options) {
    return this.settle(this.start(options));
  }

  /** `how` is `crash` or `powerLoss`. */
  stop(how = 'powerLoss') {
    this.process.crash();
    for (const disk of this.disks) disk[how]();
  }

  restart(how, options) {
    this.stop(how);
    return this.open(options);
  }

  settle(promise) {
    return this.world.settle(promise);
  }

  durable() {
    return this.settle(new Promise((resolve) => this.store.whenDurable(resolve)));
  }

  close() {
    return this.settle(this.store.close());
  }

  /** Moves everything from the journal to its extents, and empties the caches. */
  async reopen(options) {
    await this.close();
    await this.restart('powerLoss', options);
    await this.close();
    return this.open(options);
  }

  /** Long enough for the background work to end. */
  idle() {
    return this.world.run(3000);
  }

  /** `content` is the data, or a length to zero. */
  stage(id, offset, content) {
    const data = typeof content === 'number' ? undefined : content;
    const sequence = ++this.sequence;
    if (!this.store.chunk(id)) this.store.setNote(id, `chunk ${id}`);
    const write = { epoch: 1, sequence, kind: data ? 'data' : 'zero', offset, length: data?.length ?? content };
    this.store.stage(id, write, data);
    return sequence;
  }

  /** Its stamp is its sequence number. */
  write(id, offset, content) {
    const sequence = this.stage(id, offset, content);
    this.store.commit(id, sequence, sequence);
    return sequence;
  }

  read(id, offset, length) {
    return this.settle(this.store.read(id, offset, length));
  }

  changes(id, range, since, budget) {
    return this.settle(allChanges(this.store, id, range, since, budget));
  }

  async scrub(id) {
    const unknown = [];
    for (let offset = 0; offset !== undefined;) {
      const result = await this.settle(this.store.scrub(id, offset, EXTENT));
      unknown.push(...result.unknown);
      offset = result.next;
    }
    return unknown;
  }

  /** Where these bytes are stored in a file. */
  locate(name, bytes, disk = this.disk) {
    const position = disk.peek(name).indexOf(bytes);
    if (position < 0) throw new Error(`${name} does not hold the bytes`);
    return position;
  }

  /** The bytes that the data files take, counting every block that is not all zeros. */
  storedBytes(disk = this.disk) {
    const zeros = Buffer.alloc(BLOCK);
    let bytes = 0;
    for (const name of disk.names().filter((name) => name.startsWith('data-'))) {
      const file = disk.peek(name);
      for (let at = 0; at < file.length; at += BLOCK) if (!file.subarray(at, at + BLOCK).equals(zeros)) bytes += BLOCK;
    }
    return bytes;
  }
}

export async function allChanges(store, id, { offset, length }, since, budget = 1 << 20) {
  const runs = [];
  for (let at = offset; at < offset + length;) {
    const result = await store.changes(id, { offset: at, length: offset + length - at }, since, budget);
    if (result.next <= at) throw new Error('changes made no progress');
    runs.push(...result.runs);
    at = result.next;
  }
  return runs;
}
