// Each fault begins when it is called with the cluster, and may return a function that ends it.
import { parseSettings } from '../../../dist/admin/spec.js';
import { takeCopy } from './copies.js';

const all = (endings) => () => endings.forEach((end) => end?.());

/** Chunk servers are chosen most often, and then the first manager, which directs. */
function anyMachine({ random, servers, managers, gateways }) {
  return random.pick(random.pick([servers, servers, managers, [managers[0]], gateways]));
}

const anyDisk = ({ random, servers, managers }) =>
  random.pick(random.pick([...servers, ...servers, ...managers]).disks);

function separate({ network, machines }, some, { inward = true, outward = true } = {}) {
  const endings = [];
  for (const inside of some) {
    for (const outside of machines.filter((machine) => !some.includes(machine))) {
      if (inward) endings.push(network.cut(outside.name, inside.name));
      if (outward) endings.push(network.cut(inside.name, outside.name));
    }
  }
  return all(endings);
}

function pause({ process }) {
  process?.pause();
  return () => process?.resume();
}

/** Sets a field until the fault ends. */
function setting(object, key, value, normal) {
  object[key] = value;
  return () => (object[key] = normal);
}

/** The client that does not have a volume asks for it, after `upset` has dealt with the one that does. */
function takeover(cluster, upset) {
  const { clients } = cluster.random.pick(cluster.volumes);
  const [holder, other] = clients[1].device ? clients.toReversed() : clients;
  const end = upset(holder);
  cluster.open(other);
  return end;
}

/** Runs a script about one block, while its writer cannot reach the server `missed`. A step may return its ending. */
function withoutOneReplica(cluster, script) {
  const { world, random, network, servers } = cluster;
  const { clients, focus } = random.pick(cluster.volumes);
  const writer = clients.find(({ device, gateway }) => device && !device.readOnly && gateway.awake);
  if (!writer) return undefined;
  const missed = random.pick(servers);
  const endings = [network.cut(writer.gateway.name, missed.name)];
  const sector = Math.min(focus - (focus % 8), writer.device.size / 512 - 8);
  const request = (client, what, then) =>
    client.gateway.process.schedule(
      0,
      () => client.device?.size > sector * 512 && client.request(what, sector, 8, then),
    );
  let ended = false;
  script({
    writer,
    other: clients.find((client) => client !== writer),
    missed,
    write: (then) => request(writer, 'write', then),
    read: (client) => request(client, 'read'),
    later: (ms, step) => void world.schedule(ms, () => ended || endings.push(step())),
  });
  return () => {
    ended = true;
    all(endings)();
  };
}

/** Nobody waits for the answer: with faults about, any call may be refused. */
function administer({ manager, world }, call) {
  if (manager) call(manager.admin).catch((error) => error.name === 'AshlarError' || world.fail(error));
}

/** Flips bits in files of one kind, or of any. */
function flipBits({ random }, { disks }) {
  const disk = random.pick(disks);
  const kind = random.pick(['data', 'data', 'tables', 'journal', 'catalog', 'pages', 'superblock', '']);
  for (let flips = random.pick([1, 4, 40]); flips > 0; flips--) {
    const flipped = disk.flipBit((name) => name.startsWith(kind));
    // With tiny extents, only the start of a table is in use.
    if (flipped && kind === 'tables')
      disk.damage(flipped.name, flipped.position - (flipped.position % 4096) + random.int(0, 31), 1);
  }
}

function failDisk(disk, fault, chance) {
  disk.hasFailed = true;
  return setting(disk.faults, fault, chance, 0);
}

const PROCESSES = {
  kill: (cluster) => anyMachine(cluster).stop('crash'),
  powerLoss: (cluster) => anyMachine(cluster).stop('powerLoss'),
  blackout: ({ machines, random }) => all(machines.filter(() => random.chance(0.9)).map((m) => m.stop('powerLoss'))),
  serversLosePower: ({ servers }) => all(servers.map((server) => server.stop('powerLoss'))),
  managersDie: ({ managers }) => all(managers.map((manager) => manager.stop('powerLoss'))),
  pause: (cluster) => pause(anyMachine(cluster)),
  newAddress({ random, servers }) {
    const server = random.pick(servers);
    server.address += '+';
    return server.stop('crash');
  },
  terminate({ random, servers, world }) {
    const server = random.pick(servers);
    const { process } = server;
    const exit = () => process.alive && server.stop('crash')(random.between(0, 2500));
    if (server.awake && server.store) server.running.stop().then(exit, (error) => world.fail(error));
  },
};

const NETWORK = {
  lose: ({ network, random }) => setting(network.faults, 'loss', random.pick([0.02, 0.1, 0.3]), 0),
  scramble({ network: { faults }, random }) {
    faults.lateMs = random.pick([5, 200, 4000]);
    return all(['late', 'duplicate'].map((kind) => setting(faults, kind, random.pick([0.05, 0.3]), 0)));
  },
  isolate: (cluster) => separate(cluster, [anyMachine(cluster)]),
  deafen: (cluster) => separate(cluster, [anyMachine(cluster)], { outward: false }),
  mute: (cluster) => separate(cluster, [anyMachine(cluster)], { inward: false }),
  split: (cluster) =>
    separate(
      cluster,
      cluster.machines.filter(() => cluster.random.chance(0.4)),
    ),
  cutLinks: (cluster) =>
    all([1, 2, 3, 4].map(() => cluster.network.cut(anyMachine(cluster).name, anyMachine(cluster).name))),
  hideServer({ network, random, servers, gateways, managers }) {
    const { name } = random.pick(servers);
    return all(random.pick([gateways, managers]).map((other) => network.cut(other.name, name)));
  },
};

const DISKS = {
  failSyncs: (cluster) => failDisk(anyDisk(cluster), 'sync', cluster.random.pick([0.1, 1])),
  failCalls: (cluster) => failDisk(anyDisk(cluster), 'transient', 0.03),
  /** What cannot be read in several tries is given up as damaged, so this counts as harm. */
  failMostCalls({ harm, random }) {
    const server = harm.takeServer();
    return server && failDisk(random.pick(server.disks), 'transient', 0.5);
  },
  slowDisk(cluster) {
    const { random } = cluster;
    const most = random.pick([10, 10, 100, 100, 500, 15_000]);
    return setting(
      anyDisk(cluster),
      'latency',
      () => random() * most,
      () => random.between(0.05, 0.5),
    );
  },
  fillDisk(cluster) {
    const disk = cluster.random.pick(cluster.random.pick(cluster.servers).disks);
    const left = cluster.setup.geometry.reserveBytes * cluster.random.pick([0, 0.5, 1, 1.02]);
    cluster.spaceWasShort = disk.hasFailed = true;
    return setting(disk, 'totalBytes', disk.usedBytes + left, 2 ** 30);
  },
  /** The limit stays until the cluster is healed. */
  limitCapacity(cluster) {
    const server = cluster.random.pick(cluster.servers);
    server.capacityBytes = cluster.random.int(1, 4) * cluster.setup.geometry.extentBytes;
    cluster.spaceWasShort = true;
    return server.stop('crash');
  },
  limitEveryCapacity(cluster) {
    const extents = cluster.random.int(1, 4);
    cluster.spaceWasShort = true;
    for (const server of cluster.servers) server.capacityBytes = extents * cluster.setup.geometry.extentBytes;
    const endings = cluster.servers.map((server) => server.stop('crash'));
    for (const end of endings) end();
    return () => undefined;
  },
  loseDisk({ harm, random, world }) {
    const server = harm.takeServer();
    const end = server?.stop('wipe');
    if (!end || random.chance(0.7)) return end;
    end();
    world.schedule(random.between(1, 10), () => server.stop('powerLoss')());
  },
  rotWhileRunning(cluster) {
    const server = cluster.harm.takeServer();
    if (!server) return undefined;
    flipBits(cluster, server);
    return () => administer(cluster, (admin) => admin.startScrub(''));
  },
  rotWhileDown(cluster) {
    const server = cluster.harm.takeServer();
    const end = server?.stop(cluster.random.pick(['crash', 'powerLoss']));
    if (server) flipBits(cluster, server);
    return end;
  },
  corruptWrites({ harm }) {
    const server = harm.victim.verifyWrites ? harm.takeServer() : undefined;
    return server && failDisk(server.disks[0], 'corruptWrite', 0.1);
  },
  loseManagerDisk({ random, managers, harm }) {
    const manager = random.pick(managers);
    return harm.takeManager(manager) ? manager.stop('wipe') : undefined;
  },
  damageManagerLog({ random, managers, harm }) {
    const manager = random.pick(managers);
    if (!harm.takeManager(manager)) return undefined;
    const end = manager.stop('crash');
    for (let flips = 0; flips < 4; flips++) manager.disks[0].flipBit((name) => name === 'manager.log');
    return end;
  },
};

const ATTACHMENTS = {
  handOver: (cluster) => takeover(cluster, (holder) => holder.close()),
  contest: (cluster) => takeover(cluster, () => undefined),
  takeFromDead: (cluster) => takeover(cluster, ({ gateway }) => gateway.stop('crash')),
  takeFromFrozen: (cluster) => takeover(cluster, ({ gateway }) => pause(gateway)),
  /** The old gateway goes on reading from the servers, and hearing from the managers, that are cut off with it. */
  takeFromIsland(cluster) {
    const { random, servers, managers } = cluster;
    const company = [random.pick(servers), ...(random.chance(0.5) ? [random.pick(managers)] : [])];
    return takeover(cluster, ({ gateway }) => separate(cluster, [gateway, ...company]));
  },
  /** Only the director misses a server, which so keeps its lease for as long as the other managers renew it. */
  takeBehindDirector(cluster) {
    const { network, random, servers, managers } = cluster;
    const { name } = random.pick(servers);
    return takeover(cluster, (holder) => {
      for (let after = 1500; after < 2500; after += 200)
        cluster.world.schedule(after, () => holder.volume.clients.forEach((client) => client.burst()));
      const cuts = managers.map((manager) => network.cut(manager.name, holder.gateway.name));
      cuts.push(...managers.map((manager) => network.cut(holder.gateway.name, manager.name)));
      return all([...cuts, network.cut(name, managers[0].name), network.cut(managers[0].name, name)]);
    });
  },
  /** A gateway's writes arrive, but it hears of neither them nor the epochs that follow. */
  missEpochs(cluster) {
    const { world, random, gateways } = cluster;
    for (const after of [random.between(5, 100), random.between(100, 500)]) {
      world.schedule(after, () => cluster.stormy && ADMINISTRATION.resize(cluster));
    }
    return separate(cluster, gateways, { outward: false });
  },
  /** Every gateway reads at once, and the writer has to give way. */
  publishToReaders(cluster) {
    const { spec, clients } = cluster.random.pick(cluster.volumes);
    for (const client of clients) client.close();
    administer(cluster, async (admin) => {
      for (const { gateway } of cluster.stormy ? clients : []) await admin.publishVolume(spec.name, gateway.node, true);
      for (const client of cluster.stormy ? clients : []) cluster.open(client);
    });
    return () => administer(cluster, (admin) => admin.unpublishVolume(spec.name, ''));
  },
  /** A write reaches all replicas but one, and its gateway dies. Another reads the block, and that replica goes. */
  dieMidWrite: (cluster) =>
    withoutOneReplica(cluster, ({ writer, other, missed, write, read, later }) => {
      write();
      later(5, () => {
        const restart = writer.gateway.stop('crash');
        if (other.device) read(other);
        later(5, () => missed.stop('crash'));
        return restart;
      });
    }),
  /** A quorum acknowledges a write, and one of its replicas dies with the gateway, before any has applied it. */
  dieAfterAck: (cluster) =>
    withoutOneReplica(cluster, ({ writer, other, missed, write, later }) =>
      write(() =>
        later(0, () => {
          const holder = cluster.random.pick(cluster.servers.filter((server) => server !== missed));
          cluster.open(other);
          return all([writer.gateway.stop('crash'), holder.stop('crash')]);
        }),
      ),
    ),
  /** As Kubernetes does when it moves a pod: the old gateway is fenced at once, alive or not. */
  republish(cluster) {
    const { random } = cluster;
    return takeover(cluster, ({ gateway, volume: { spec } }) => {
      administer(cluster, async (admin) => {
        await admin.publishVolume(spec.name, gateway.node);
        await admin.unpublishVolume(spec.name, '');
      });
      return random.chance(0.7) ? separate(cluster, [gateway, random.pick(cluster.servers)]) : undefined;
    });
  },
};

const ADMINISTRATION = {
  addServer: (cluster) => void (cluster.servers.length < 6 && cluster.addServer()),
  drain(cluster) {
    const { name } = cluster.random.pick(cluster.servers);
    // One drain at most, so that enough servers always remain.
    if (cluster.drained || cluster.volumes.some(({ spec }) => spec.replicas >= cluster.servers.length)) return;
    cluster.drained = true;
    administer(cluster, (admin) => admin.drainServer(name, true));
  },
  resize(cluster) {
    const { spec } = cluster.random.pick(cluster.volumes);
    const sizeBytes = spec.sizeBytes + cluster.random.pick([4096, cluster.setup.chunkBytes]);
    administer(cluster, (admin) => admin.resizeVolume(spec.name, sizeBytes));
  },
  deleteVolume(cluster) {
    const volume = cluster.volumes[1];
    if (!volume) return;
    volume.doomed = true;
    for (const client of volume.clients) client.close();
    administer(cluster, (admin) => admin.deleteVolume(volume.spec.name));
  },
  copy: takeCopy,
  changeReplicas(cluster) {
    const { spec } = cluster.random.pick(cluster.volumes);
    // With a minimum of two on either side, harm to one server stays within the promise.
    const replicas = cluster.random.int(3, Math.max(3, cluster.servers.length - Number(cluster.drained ?? false)));
    if (cluster.drained && replicas >= cluster.servers.length) return;
    spec.replicas = Math.max(spec.replicas, replicas);
    const settings = parseSettings({ protocol: spec.protocol ?? 'mirror', replicas: String(replicas) }, spec.shared);
    administer(cluster, (admin) => admin.setRedundancy(spec.name, settings));
  },
  scrub: (cluster) => administer(cluster, (admin) => admin.startScrub('')),
};

export const FAULTS = { ...PROCESSES, ...NETWORK, ...DISKS, ...ATTACHMENTS, ...ADMINISTRATION };

/**
 * A server's directory goes back in time, as after a restore from a backup. Ashlar notices if the other replicas have
 * applied what this one forgot, and promises no more, so this fault strikes a quiet cluster and strikes alone.
 */
export async function rollBack(cluster) {
  const { world, random, harm, clients } = cluster;
  // Rounds cannot tell a replica that has forgotten from one that has missed something.
  if (cluster.volumes.some(({ spec }) => spec.protocol === 'quorum' && spec.shared)) return;
  const server = harm.takeServer();
  if (!server) return;
  const images = server.disks.map((disk) => disk.names().map((name) => [name, disk.peek(name)]));
  if (random.chance(0.5)) FAULTS.handOver(cluster);
  for (const client of clients) client.burst();
  await world.run(600);
  cluster.stormy = false;
  await cluster.until('requests end', () => clients.every(({ inFlight }) => inFlight.size === 0));
  await world.run(200);
  const restart = server.stop('wipe');
  server.disks.forEach((disk, index) => images[index].forEach(([name, content]) => disk.poke(name, content)));
  restart();
  await cluster.until('the server restarts', () => server.running);
  // It goes unnoticed in a chunk until a request for that chunk reaches it.
  for (const client of clients.filter(({ device }) => device)) {
    for (let at = 0; at < client.device.size; at += cluster.setup.chunkBytes) client.request('write', at / 512, 1);
  }
  cluster.stormy = true;
  await world.run(1000);
}
