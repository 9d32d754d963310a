import { expect, test } from 'vitest';
import { marks } from '../../../src/base/marks.js';
import { TINY_GEOMETRY } from '../../sim/disk.js';
import { CHUNKS, Model } from './model.js';
import { BLOCK, EXTENT, pattern, Rig } from './rig.js';

// To replay one failure, or search further: ASHLAR_STORE_SEEDS=FIRST,COUNT
const [FIRST, COUNT] = (process.env.ASHLAR_STORE_SEEDS ?? '1,40').split(',').map(Number);
const isInjected = (error) => /simulated failure|cannot read/.test(error.message);

/** Opens the store, through crashes and failed syncs at any point of its recovery. */
async function openThroughFaults(rig, random) {
  for (;;) {
    let outcome;
    rig.start().then(
      () => (outcome = 'open'),
      (error) => (outcome = error),
    );
    const limit = random.chance(0.5) ? rig.world.events + random.int(0, 90) : Infinity;
    expect(await rig.world.runUntil(() => outcome || rig.world.events >= limit, 60_000)).toBe(true);
    if (outcome === 'open') return;
    if (outcome && !isInjected(outcome)) throw outcome;
    if (!outcome || random.chance(0.3)) rig.stop(random.pick(['crash', 'powerLoss']));
  }
}

async function work(rig, model, random) {
  const { store, world } = rig;
  for (let steps = random.int(1, 60); steps > 0 && !rig.failure; steps--) {
    for (let burst = random.chance(0.03) ? 60 : random.int(1, 4); burst > 0; burst--) model.change(store, random);
    if (random.chance(0.5)) model.query(store, random).catch((error) => world.fail(error));
    const state = model.history.length - 1;
    if (random.chance(0.6)) {
      store.whenDurable(() => {
        if (state < model.durable) world.fail(new Error('callbacks fired out of order'));
        model.durable = state;
      });
    }
    await world.run(random.chance(0.04) ? random.between(390, 420) : random.between(0, 4));
  }
}

/** Returns with a write of the journal most likely under way. */
async function beginGroup({ store, world }, model, random) {
  for (let count = 0; count < 8; count++) model.change(store, random);
  store.whenDurable(() => {});
  await world.run(random.between(0, 0.3));
}

async function run(seed) {
  const geometry = {
    ...TINY_GEOMETRY,
    journalBytes: [32, 128, 512][seed % 3] * 1024,
    slotsPerFile: 16,
    catalogSlackBytes: 4096,
  };
  const rig = new Rig({ seed, geometry, paired: seed % 5 === 0, verifyWrites: seed % 7 === 0 });
  const random = rig.world.random.fork();
  const setFaults = (on) =>
    rig.disks.forEach(({ faults }) => Object.assign(faults, { sync: on * 0.006, transient: on * 0.01 }));
  const model = new Model(seed % 4 < 2 ? 0 : 0.5);
  let id;
  for (let life = 0; life < 6; life++) {
    setFaults(seed % 2);
    await openThroughFaults(rig, random);
    setFaults(0);
    expect(rig.store.id).toBe((id ??= rig.store.id));
    await rig.settle(model.recover(rig.store));
    // Looking has read the maps. The work may also begin without them, or once they have been checked.
    if (random.chance(0.5)) await rig.restart('powerLoss');
    if (random.chance(0.3)) await rig.idle();
    setFaults(seed % 2);
    await work(rig, model, random);
    if (!rig.failure && random.chance(0.5)) await beginGroup(rig, model, random);
    if (rig.failure && !isInjected(rig.failure)) throw rig.failure;
    // After a failure the store is opened again by the same process, over whatever the page cache shows.
    if (!rig.failure) rig.stop(random.pick(['crash', 'powerLoss']));
  }

  setFaults(0);
  await rig.restart('powerLoss');
  await rig.settle(model.recover(rig.store));
  await work(rig, model, random);
  await rig.durable();
  model.durable = model.history.length - 1;
  await rig.settle(model.recover(rig.store));
  for (const chunk of CHUNKS) rig.store.drop(chunk);
  await rig.idle();
  expect(rig.failure).toBeUndefined();
  expect([rig.store.usage().usedBytes, rig.store.backlogBytes, ...rig.disks.map((d) => rig.storedBytes(d))]).toEqual(
    Array(2 + rig.disks.length).fill(0),
  );
}

test(
  'any crash, power loss or failed sync keeps a prefix of the changes, with all that were durable',
  async () => {
    for (let seed = FIRST; seed < FIRST + COUNT; seed++) {
      await run(seed).catch((cause) => {
        throw new Error(`seed ${seed}: ${cause.message}`, { cause });
      });
    }
    const paths = ['journal-replayed', 'torn-tail-dropped', 'journal-overflowed', 'staged-write-carried', 'stopped'];
    paths.push('partial-block-carried', 'extent-copied-on-write', 'format-restarted', 'superblock-repaired', 'retry');
    paths.push('page-read-on-demand', 'journal-resumed');
    if (COUNT >= 40) expect(paths.filter((path) => !marks.has(`store.${path}`))).toEqual([]);
  },
  60_000 + COUNT * 1000,
);

test('recovery overwrites nothing on the strength of a group that is only in the page cache', async () => {
  const outcomes = new Set();
  for (let events = 0, opened = false; !opened; events++) {
    const rig = await Rig.open({ seed: events });
    rig.write(1, 0, pattern(1, EXTENT));
    await rig.settle(rig.store.setOwner('checkpointed'));
    rig.disk.faults.sync = 1;
    rig.write(1, 0, pattern(2, 3 * BLOCK));
    await rig.world.runUntil(() => rig.failure, 1000);
    rig.disk.faults.sync = 0;

    const limit = rig.world.events + events;
    void rig.start().then(() => (opened = true));
    await rig.world.runUntil(() => opened || rig.world.events >= limit, 1000);
    await rig.restart('powerLoss');
    const data = await rig.read(1, 0, 3 * BLOCK);
    outcomes.add([1, 2].find((tag) => data?.equals(pattern(tag, 3 * BLOCK))));
  }
  expect([...outcomes].sort()).toEqual([1, 2]);
});

test('a store that was killed takes writes before its checkpoint, and keeps them through the next kill', async () => {
  const rig = await Rig.open();
  const root = rig.disk.peek('superblock-a').toString('hex');
  for (let life = 0; life < 3; life++) {
    rig.write(1, life * BLOCK, pattern(life + 1, BLOCK));
    await rig.durable();
    await rig.restart(life === 1 ? 'powerLoss' : 'crash');
  }
  expect(rig.disk.peek('superblock-a').toString('hex')).toBe(root);
  const written = Buffer.concat([1, 2, 3].map((tag) => pattern(tag, BLOCK)));
  expect((await rig.read(1, 0, 3 * BLOCK)).equals(written)).toBe(true);
  await rig.idle();
  expect(rig.locate('data-0', written)).toBeGreaterThan(0);
});

test('a slot is not freed under a slow read', async () => {
  const rig = await Rig.open();
  rig.write(1, 0, pattern(1, EXTENT));
  await rig.durable();
  rig.disk.latency = () => 5000;
  const reading = rig.store.read(1, 0, BLOCK);
  await rig.world.run(1);
  rig.disk.latency = () => 1;
  rig.store.drop(1);
  expect((await rig.settle(reading))?.equals(pattern(1, BLOCK))).toBe(true);
  await rig.idle();
  expect(rig.storedBytes()).toBe(0);
});

test("a record's memory is not used again under a slow read that began during the checkpoint", async () => {
  const rig = await Rig.open();
  rig.write(1, 0, pattern(1, EXTENT));
  rig.write(1, BLOCK, pattern(2, BLOCK));
  await rig.durable();
  // The read is slow, and the checkpoint is not.
  const checkpoint = rig.store.setOwner('other');
  const delays = [5000];
  rig.disk.latency = () => delays.pop() ?? 1;
  const reading = rig.store.read(1, 0, 2 * BLOCK);
  await rig.settle(checkpoint);
  expect((await rig.settle(reading))?.equals(Buffer.concat([pattern(1, BLOCK), pattern(2, BLOCK)]))).toBe(true);
});
