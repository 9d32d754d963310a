import { parseSettings } from '../../../dist/admin/spec.js';
import { HEADER_BYTES } from '../../../dist/net/frames.js';
import { isLent } from '../../../dist/protocol/mirror/messages.js';
import { codec } from '../../../dist/protocol/wire.js';
import { TINY_GEOMETRY } from '../disk.js';
import { VolumeHistory } from '../history.js';
import { SimNetwork } from '../network.js';
import { Client } from './client.js';
import { Harm } from './harm.js';
import { GatewayMachine, ManagerMachine, ServerMachine } from './machines.js';
import { Retries } from './retries.js';

const KiB = 1024;

const DEFAULT_SETUP = {
  managers: 3,
  servers: 3,
  gateways: 2,
  /** Of the one server whose disks may be harmed. */
  victim: { paired: false, verifyWrites: false },
  volumes: [{ chunks: 2, replicas: 3, minReplicas: 2, ioDeadlineMs: 0 }],
  chunkBytes: 32 * KiB,
  geometry: TINY_GEOMETRY,
  rebuildAfterMs: 600_000,
  snapshotAfterBytes: 1024 * KiB,
  /** Sends every message through the wire format, which is slow. */
  encoded: false,
};

function throughTheWire(message) {
  const header = new DataView(new ArrayBuffer(HEADER_BYTES));
  return codec.decode(header, Buffer.concat(codec.encode(message, header, 0)));
}

/** The shipped managers, chunk servers and gateways in one simulated world, with a client of each volume on each gateway. */
export class Cluster {
  /** Whether clients make requests of their own accord, and faults may begin. */
  stormy = false;
  spaceWasShort = false;
  /** The snapshots and clones that have been asked for. */
  copies = [];
  /** Called with (from, to, message) for each message sent. It is dropped if the result is true. */
  tap = undefined;

  /** `trace(who, what, fields)` is told of everything that happens. */
  constructor(world, choices, trace) {
    const setup = { ...DEFAULT_SETUP, ...choices };
    Object.assign(this, { world, setup, trace, random: world.random, network: new SimNetwork(world) });
    const times = (length, make) => Array.from({ length }, (_, index) => make(index));
    this.managers = times(setup.managers, (id) => new ManagerMachine(this, id));
    this.peers = this.managers.map(({ address }) => address);
    this.servers = times(setup.servers, (index) => new ServerMachine(this, index, index === 0 ? setup.victim : {}));
    this.gateways = times(setup.gateways, (index) => new GatewayMachine(this, index));
    this.harm = new Harm(this, this.servers[0]);
    this.volumes = setup.volumes.map((settings, index) => this.#volume(settings, index));

    const retries = new Retries((violation) => world.fail(violation));
    this.network.tap = (from, to, message) => {
      if (message.assignments) for (const assignment of message.assignments) this.harm.noteLayout(assignment);
      retries.observe(message);
      return this.tap?.(from, to, message);
    };
    this.network.lends = ({ type, data, hops }) => type === 'prewrite' && data && isLent(hops, data.length);
    if (setup.encoded) this.network.convert = throughTheWire;
    if (trace?.messages) this.network.onDeliver = (from, to, message) => trace(to, `<- ${from}`, message);
  }

  get machines() {
    return [...this.managers, ...this.servers, ...this.gateways];
  }

  get clients() {
    return this.volumes.flatMap(({ clients }) => clients);
  }

  /** A manager that is part of a majority. */
  get manager() {
    return this.managers.find((machine) => machine.awake && machine.running.ready)?.running;
  }

  /** Starts everything, creates the volumes, and opens each at its first client, or at all if it is shared. */
  async found() {
    for (const machine of [...this.managers, ...this.servers]) machine.start();
    const registered = () => this.managers.every(({ running }) => running?.state.servers.size === this.servers.length);
    await this.until('the servers register', registered);
    for (const { spec } of this.volumes) await this.world.settle(this.manager.admin.createVolume(spec));
    for (const { clients } of this.volumes) this.open(clients[0]);
    for (const { clients, spec } of this.volumes) if (spec.shared) clients.forEach((client) => this.open(client));
    await this.until('the volumes open', () => this.volumes.every(({ clients }) => clients[0].device));
  }

  /** A gateway starts when it is first needed, which saves its beats. */
  open(client) {
    client.gateway.start();
    client.open();
  }

  addServer() {
    const server = new ServerMachine(this, this.servers.length);
    this.servers.push(server);
    server.start();
    return server;
  }

  /** Runs until `done()`, looking every few milliseconds. */
  async until(what, done, limit = 60_000) {
    const deadline = this.world.now + limit;
    for (let step = 5; !done(); step = Math.min(2 * step, 80)) {
      if (this.world.now > deadline) throw new Stuck(`waited ${limit} ms in vain until ${what}`);
      await this.world.run(step);
    }
  }

  #volume({ chunks, ...settings }, index) {
    const name = `volume-${index}`;
    const sizeBytes = chunks * this.setup.chunkBytes;
    const spec = { name, sizeBytes, ...parseSettings({ replicas: String(settings.replicas) }), ...settings };
    const volume = { spec, history: new VolumeHistory(name, index), focus: this.setup.chunkBytes / 512, doomed: false };
    const gateways = this.random.chance(0.5) ? this.gateways : this.gateways.toReversed();
    volume.clients = gateways.map((gateway) => new Client(this, volume, gateway));
    return volume;
  }
}

/** The cluster did not get somewhere that it should. */
export class Stuck extends Error {}
