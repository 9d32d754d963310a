// Hosts and replicas' copies over real stores, with links whose delays the tests choose.
import { expect, test } from 'vitest';
import { BLOCK, MiB } from '../../../src/base/geometry.js';
import { Copy } from '../../../src/chunk-server/rounds/copy.js';
import { Pages } from '../../../src/chunk-server/rounds/pages.js';
import { markUnknown } from '../../../src/chunk-server/rounds/stored.js';
import { RoundsHost } from '../../../src/protocol/rounds/host.js';
import { askFor } from '../../../src/protocol/rounds/messages.js';
import { UNWRITTEN } from '../../../src/protocol/rounds/tuple.js';
import { openStore } from '../../../src/store/open.js';
import { SimDisk, TINY_GEOMETRY as geometry } from '../../sim/disk.js';
import { World } from '../../sim/world.js';

const CHUNK = 1;
const TICK_MS = 50;
const nothing = () => undefined;

async function chunkOnThreeServers() {
  const world = new World(1);
  const { clock } = world.spawn('all');
  const { random } = world;
  const log = { debug: nothing, info: nothing, warn: nothing, error: nothing };
  const servers = {};
  for (const name of 'ABC') {
    const disk = new SimDisk({ random, schedule: (delay, action) => world.schedule(delay, action) }).mount();
    const store = await world.settle(
      openStore({ clock, random, log, disk, geometry, onFailure: (error) => world.fail(error) }),
    );
    store.setNote(CHUNK, '');
    const replica = { chunk: CHUNK, joins: 1, note: { chunkBytes: MiB }, open: true, epoch: 2, admits: () => true };
    const copy = new Copy({ store, pages: new Pages(store), changed: nothing, damaged: nothing }, replica);
    servers[name] = { store, replica, copy, frozen: false };
  }

  function host(generation, delayMs) {
    const counts = { blocksSent: 0, blocksReceived: 0, rounds: 0, retries: 0, conflict: 0 };
    const blocksIn = (entries) => entries.filter(({ data }) => data).length;
    const send = (name, { epoch, request, asks }) => {
      counts.blocksSent += blocksIn(asks);
      world.schedule(delayMs, async () => {
        if (servers[name].frozen) return;
        const answers = await servers[name].copy.exchange(epoch, generation, asks);
        counts.blocksReceived += blocksIn(answers);
        world.schedule(delayMs, () => core.receive(name, { type: 'exchanged', epoch, request, answers }));
      });
    };
    const count = (what) => counts[what]++;
    const isSilent = (name) => servers[name].frozen;
    const core = new RoundsHost({
      chunk: CHUNK,
      generation,
      deadlineMs: 0,
      rules: { replicas: 3 },
      layout: { epoch: 2, members: [...'ABC'], joiners: [], writers: [1, 2] },
      effects: { send, count, aborted: count, random, refresh: nothing, isSilent, isLocal: (name) => name === 'A' },
    });
    const tick = () => (core.tick(TICK_MS), world.schedule(TICK_MS, tick));
    tick();
    const request = (method, op) =>
      new Promise((resolve, reject) =>
        core[method]({ ...op, done: (failure, result) => (failure ? reject(new Error(failure)) : resolve(result)) }),
      );
    return {
      counts,
      write: (offset, data) => request('write', { offset, length: data.length, data }),
      read: (offset, length) => request('read', { kind: 'read', offset, length }),
    };
  }
  return { world, servers, host };
}

test('the blocks of a request share their rounds, and their bytes travel once', async () => {
  const { world, host } = await chunkOnThreeServers();
  const [writer, reader] = [host(1, 1), host(2, 1)];
  const data = Buffer.alloc(32 * BLOCK, 'abc');
  await world.settle(writer.write(0, data));
  await world.run(20);
  expect(writer.counts).toMatchObject({ rounds: 4, blocksSent: 3 * 32, blocksReceived: 0 });
  expect((await world.settle(reader.read(0, data.length))).equals(data)).toBe(true);
  expect(reader.counts).toMatchObject({ rounds: 1, blocksSent: 0, blocksReceived: 32 });
});

test('when the replica that reads come from freezes, one read is hedged and the rest go elsewhere', async () => {
  const { world, servers, host } = await chunkOnThreeServers();
  const user = host(1, 1);
  await world.settle(user.write(0, Buffer.alloc(BLOCK, 1)));
  servers.A.frozen = true;
  for (let reads = 0; reads < 3; reads++) expect((await world.settle(user.read(0, BLOCK), 200))[0]).toBe(1);
  expect(user.counts.retries).toBe(1);
});

test('a distant writer gets its turn against a near one that never rests, and both sectors survive', async () => {
  const { world, host } = await chunkOnThreeServers();
  const [near, far] = [host(1, 2), host(2, 15)];
  let stopped = false;
  const nearWrites = (async () => {
    while (!stopped) await near.write(0, Buffer.alloc(512, 1));
  })();
  await world.run(10);
  await world.settle(far.write(512, Buffer.alloc(512, 2)), 1500).finally(() => (stopped = true));
  await world.settle(nearWrites);
  expect(far.counts.conflict).toBeGreaterThan(0);
  const block = await world.settle(near.read(0, BLOCK));
  expect([block[0], block[512], block[1024]]).toEqual([1, 2, 0]);
});

test('a lost page has no vote until a majority restores it in a later epoch', async () => {
  const { world, servers } = await chunkOnThreeServers();
  const { store, replica, copy } = servers.A;
  markUnknown(store, CHUNK, MiB / BLOCK);
  const status = async () => (await world.settle(copy.exchange(replica.epoch, 1, [askFor(3)])))[0].status;
  const updates = copy.blocksIn(0).map((block) => ({ block, tuple: UNWRITTEN, bytes: 'zero' }));
  const restore = (witnessed) => world.settle(copy.restore(replica.epoch, updates, witnessed));
  expect([await status(), await restore(true), await status()]).toEqual(['unknown', false, 'unknown']);
  replica.epoch++;
  expect([await restore(false), await restore(true), await status()]).toEqual([false, true, 'held']);
});
