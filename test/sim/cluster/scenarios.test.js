import { expect, test } from 'vitest';
import { parseSettings } from '../../../dist/admin/spec.js';
import { MiB } from '../../../dist/base/geometry.js';
import { World } from '../world.js';
import { Cluster } from './cluster.js';
import { heal } from './heal.js';

/** Runs a story on a new cluster, whose one volume is open at `client`; then heals it and checks every block. */
function scenario(name, story, setup = {}) {
  test(name, async () => {
    const cluster = new Cluster(new World(1), setup);
    await cluster.found();
    const [{ clients, history }] = cluster.volumes;
    /** Gives how long the request took. */
    const request = async (client, what, sector = 0) => {
      const began = cluster.world.now;
      await cluster.world.settle(new Promise((resolve) => client.request(what, sector, 8, resolve)));
      return cluster.world.now - began;
    };
    await story({ cluster, world: cluster.world, client: clients[0], other: clients[1], request });
    await heal(cluster, true);
    history.check();
  });
}

scenario('I/O goes on with every manager dead', async ({ cluster, world, client, request }) => {
  const restarts = cluster.managers.map((manager) => manager.stop('powerLoss'));
  await world.run(5000);
  expect(await request(client, 'write')).toBeLessThan(50);
  expect(await request(client, 'read')).toBeLessThan(50);
  for (const restart of restarts) restart();
});

scenario('a frozen server holds a write up for less than 3 s', async ({ cluster, client, request }) => {
  cluster.servers[1].process.pause();
  expect(await request(client, 'write')).toBeLessThan(3000);
  cluster.servers[1].process.resume();
});

scenario(
  'a frozen server holds up no request of a quorum volume, nor do its eviction and return',
  async ({ cluster, world, client, request }) => {
    const { process } = cluster.servers.find(({ node }) => node === client.gateway.node);
    const waits = [];
    for (const change of [() => process.pause(), () => process.resume()]) {
      change();
      for (const until = world.now + 3000; world.now < until; await world.run(10)) {
        waits.push(await request(client, 'read'), await request(client, 'write'));
      }
    }
    expect(cluster.manager.state.named('volume-0').layouts[0].epoch).toBeGreaterThan(4);
    expect(Math.max(...waits)).toBeLessThan(150);
  },
  { volumes: [{ chunks: 1, protocol: 'quorum', replicas: 3, minReplicas: 2, readQuorum: 2, writeQuorum: 2 }] },
);

scenario(
  'the loss of a server with the director holds a write up for less than 3 s',
  async ({ cluster, client, request }) => {
    const restarts = [cluster.servers[1], cluster.managers[0]].map((machine) => machine.stop('powerLoss'));
    expect(await request(client, 'write')).toBeLessThan(3000);
    for (const restart of restarts) restart();
  },
);

scenario(
  'a replica that a read shows to have lost a write is replaced',
  async ({ cluster, world, client, request }) => {
    // A gateway reads from the server on its own node.
    const server = cluster.servers.find(({ node }) => node === client.gateway.node);
    const [disk] = server.disks;
    await world.run(1000);
    const image = disk.names().map((name) => [name, disk.peek(name)]);
    await request(client, 'write');
    await world.run(100);
    const restart = server.stop('wipe');
    for (const [name, content] of image) disk.poke(name, content);
    restart();
    await world.run(1000);
    await request(client, 'read');
    await cluster.until(
      'the chunk has a new epoch',
      () => cluster.manager.state.named('volume-0').layouts[0].epoch > 2,
    );
  },
);

scenario('a claim that is decided during a change of view still fences', async ({ cluster, world, client, other }) => {
  client.close();
  await world.run(1000);
  // The last manager dies with the claim on its way round the ring, and is back before the director's next tick.
  let struck = false;
  cluster.tap = (from, to, { body }) => {
    if (struck || to !== 'manager-2' || !body?.items?.some(({ command }) => command?.includes('"claim"'))) return false;
    world.schedule(0, () => cluster.managers[2].stop('crash')());
    return (struck = true);
  };
  cluster.open(other);
  await cluster.until('the volume opens', () => other.device, 3000);
  expect(struck).toBe(true);
  other.close();
});

scenario(
  'a read that outlasts its copy is not answered from a new one',
  async ({ cluster, world, client, request }) => {
    await request(client, 'write');
    await world.run(100);
    const [{ store, running }] = cluster.servers;
    const [chunk] = store.chunkIds();
    const {
      epoch,
      writers: [generation],
    } = running.service.replicas.get(chunk).note;
    const { note } = store.chunk(chunk);
    const replies = [];
    const read = { type: 'read', chunk, epoch, generation, committed: 1, request: 1, offset: 0, length: 4096 };
    running.service.replicas.receive({ send: (reply) => replies.push(reply) }, read);
    store.drop(chunk);
    store.setNote(chunk, note);
    await world.run(100);
    expect(replies).toEqual([]);
    cluster.servers[0].stop('wipe')();
  },
);

test('healing undoes a read-only publication that lands during its own write', async () => {
  const cluster = new Cluster(new World(1), {});
  await cluster.found();
  const [{ clients, spec }] = cluster.volumes;
  const [client] = clients;
  client.request = (what, sector, sectors, done) => {
    delete client.request;
    const published = cluster.manager.admin.publishVolume(spec.name, client.gateway.node, true);
    void published.then(() => cluster.world.schedule(1000, () => done(new Error('the attachment has ended'))));
  };
  await heal(cluster, false);
  expect(cluster.manager.state.named(spec.name).publications).toEqual([]);
});

scenario('a copy that is away is forgotten once fewer replicas are asked for', async ({ cluster, client, request }) => {
  await request(client, 'write');
  const restart = cluster.servers[2].stop('crash');
  const layouts = () => cluster.manager.state.named('volume-0').layouts;
  await cluster.until('the server is away', () => layouts().every(({ away }) => away.length === 1));
  await cluster.world.settle(
    cluster.manager.admin.setRedundancy('volume-0', parseSettings({ replicas: '2', minReplicas: '2' }, false)),
  );
  await cluster.until('it is forgotten', () => layouts().every(({ away }) => away.length === 0));
  restart();
});

for (const rules of [{}, { shared: true, protocol: 'quorum', readQuorum: 2, writeQuorum: 2 }]) {
  const volume = { chunks: 1, replicas: 3, minReplicas: 2, ioDeadlineMs: 0 };
  scenario(
    `a flood is contested only while another volume waits behind much of it, with ${JSON.stringify(rules)}`,
    async ({ cluster, world, client, request }) => {
      const [quiet] = cluster.volumes[1].clients;
      const isContestedAfter = async (sectors, hasCompany) => {
        const flood = [0, 1, 2, 3].map((n) => new Promise((done) => client.request('write', 2048 * n, sectors, done)));
        let isOver = false;
        void Promise.all(flood).then(() => (isOver = true));
        while (!isOver) await (hasCompany ? request(quiet, 'read') : world.run(10));
        return client.device.contested;
      };
      expect(await isContestedAfter(2048, false)).toBe(false);
      expect(await isContestedAfter(8, true)).toBe(false);
      expect(await isContestedAfter(2048, true)).toBe(true);
      await world.run(1000);
      expect(await isContestedAfter(8, true)).toBe(false);
    },
    { chunkBytes: 4 * MiB, encoded: true, volumes: [{ ...volume, ...rules }, volume] },
  );
}
