import { ChunkServer } from '../../../dist/chunk-server/chunk-server.js';
import { Gateway } from '../../../dist/gateway/gateway.js';
import { Manager } from '../../../dist/manager/manager.js';
import { MissingPage } from '../../../dist/store/maps.js';
import { openStore } from '../../../dist/store/open.js';
import { SimDisk } from '../disk.js';

const SILENT = Object.fromEntries(['debug', 'info', 'warn', 'error'].map((level) => [level, () => {}]));

/** A machine that runs one Ashlar process. If the process exits because of its disk, it is started again. */
class Machine {
  process = undefined;
  /** The shipped class, once it has started. */
  running = undefined;
  disks = [];
  /** How many faults are keeping it down. */
  #holds = 0;

  constructor(cluster, name, disks) {
    Object.assign(this, { cluster, name, address: name });
    const schedule = (delay, action) => this.process.schedule(delay, action);
    for (let i = 0; i < disks; i++) {
      this.disks.push(
        new SimDisk({ random: cluster.random.fork(), schedule, path: `/${name}/${i}`, totalBytes: 2 ** 30 }),
      );
    }
  }

  /** Whether it can be asked to do something. */
  get awake() {
    return this.running !== undefined && !this.process.paused;
  }

  start() {
    if (this.process?.alive || this.#holds > 0) return;
    const { world, random, network, trace } = this.cluster;
    // Leases allow for clocks whose rates differ by a tenth.
    const process = world.spawn(this.name, { skew: random.between(0, 1e7), rate: random.pick([0.955, 1, 1.045]) });
    this.process = process;
    const note = (fields, message) => process.alive && trace(this.name, message, fields);
    const exit = (error) => {
      if (!process.alive) return;
      trace?.(this.name, `exits: ${error.message}`);
      if (!this.mayExit(error)) world.fail(error);
      this.stop('crash')(100);
    };
    this.launch({
      clock: process.clock,
      random: random.fork(),
      log: trace ? { debug: note, info: note, warn: note, error: note } : SILENT,
      network: network.attach(this.name, process, this.address),
      onFatal: exit,
    }).then((running) => {
      if (!process.alive) return;
      this.running = running;
      this.onStart?.();
    }, exit);
  }

  /** `how` is a method of the disks: crash, powerLoss or wipe. The result lets it start again, after a delay. */
  stop(how) {
    this.#holds++;
    this.process?.crash();
    this.running = undefined;
    for (const disk of this.disks) disk[how]();
    this.onStop?.();
    return (delay = 0) =>
      this.cluster.world.schedule(delay, () => {
        this.#holds--;
        this.start();
      });
  }

  /** Whether a disk is to blame for the error, as opposed to a bug. */
  mayExit(error) {
    return error.code === 'unavailable' && this.disks.some(({ hasFailed }) => hasFailed);
  }
}

export class ManagerMachine extends Machine {
  constructor(cluster, id) {
    super(cluster, `manager-${id}`, 1);
    this.id = id;
  }

  launch(given) {
    const { peers, setup } = this.cluster;
    const { rebuildAfterMs, chunkBytes, snapshotAfterBytes } = setup;
    const disk = this.disks[0].mount();
    return Manager.start({ ...given, id: this.id, peers, disk, rebuildAfterMs, chunkBytes, snapshotAfterBytes });
  }
}

export class ServerMachine extends Machine {
  capacityBytes = undefined;
  /** Every identity that its store has had. */
  identities = new Set();

  constructor(cluster, index, { paired = false, verifyWrites = false } = {}) {
    super(cluster, `server-${index}`, paired ? 2 : 1);
    this.node = `node-${index}`;
    this.verifyWrites = verifyWrites;
  }

  get store() {
    return this.running?.service?.store;
  }

  launch(given) {
    const { name, node, address, capacityBytes, verifyWrites, cluster } = this;
    const [disk, pairedDisk] = this.disks.map((each) => each.mount());
    const options = { ...given, disk, pairedDisk, capacityBytes, verifyWrites, geometry: cluster.setup.geometry };
    const open = async (onFailure, after) => {
      // A chunk server recovers from any failure of its store, which would hide a broken invariant.
      const vet = (error) => this.mayExit(error) || cluster.world.fail(error);
      const store = await openStore({ ...options, after, onFailure: (error) => (vet(error), onFailure(error)) }).catch(
        (error) => {
          vet(error);
          throw error;
        },
      );
      this.identities.add(store.id);
      return store;
    };
    return ChunkServer.start({
      ...given,
      name,
      node,
      address,
      managers: cluster.peers,
      path: disk.path,
      scrubRate: 2 ** 26,
      // As long as a server with far more chunks would take.
      loading: given.random() < 0.5 ? { first: 0, waitMs: 300, batch: 1, restMs: 100 } : undefined,
      openStore: open,
    });
  }

  mayExit(error) {
    if (super.mayExit(error)) return true;
    if (error instanceof MissingPage && this.cluster.harm.touched(this)) return true;
    if (error.code !== 'data-loss' || !this.cluster.harm.touched(this)) return false;
    // It refuses a directory that is damaged beyond recognition, and its owner then empties it.
    this.cluster.world.schedule(0, () => this.stop('wipe')());
    return true;
  }
}

export class GatewayMachine extends Machine {
  clients = [];

  constructor(cluster, index) {
    super(cluster, `gateway-${index}`, 0);
    this.node = `node-${index}`;
    this.address = undefined;
  }

  async launch(given) {
    return new Gateway({ ...given, managers: this.cluster.peers, node: this.node, publishedOnly: false });
  }

  onStart() {
    for (const client of this.clients) client.connect();
  }

  onStop() {
    for (const client of this.clients) client.gatewayCrashed();
  }
}
