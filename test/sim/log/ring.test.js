import { expect, test } from 'vitest';
import { openLog } from '../../../src/replicated-log/log.js';
import { Group } from './group.js';

const MiB = 2 ** 20;
const found = (options) => new Group(openLog, options).found();
const times = (count, action) => Promise.all(Array.from({ length: count }, action));

test.each([1, 3, 5])('each of %i managers applies every command, without waiting for a tick', async (count) => {
  const group = await found({ count });
  for (const { disk } of group.managers) disk.latency = () => 0.5;
  for (const id of group.ids) {
    const began = group.world.now;
    expect(await group.commit(id)).toBe(id);
    await group.world.runUntil(() => group.managers.every(({ commands }) => commands.length === id + 1), 1000);
    expect(group.world.now - began).toBeLessThan(20);
  }
});

test('concurrent commands get one order and share syncs', async () => {
  const group = await found({ count: 5 });
  const before = group.managers[0].disk.changes;
  await group.world.settle(times(500, (_, i) => group.propose(i % 5)));
  await group.world.run(50);
  for (const { commands } of group.managers) expect(commands).toEqual(group.order);
  expect(group.order).toHaveLength(500);
  expect(group.managers[0].disk.changes - before).toBeLessThan(30);
});

test('managers that all flood the ring get equal shares', async () => {
  const group = await found();
  await group.world.settle(times(300, (_, i) => group.propose(Math.floor(i / 100), 'x'.repeat(50_000))));
  // A manager may be one window, 21 of these commands, ahead of another.
  for (const id of group.ids) {
    expect(group.order.slice(0, 150).filter(({ name }) => name.startsWith(`${id}:`)).length).toBeGreaterThanOrEqual(
      50 - 21,
    );
  }
});

test('a lost packet is sent again within the view', async () => {
  const group = await found();
  const { id } = group.view(0);
  let lost = 0;
  group.filter = (from, to, { type }) => type === 'ring' && from === 1 && lost++ < 2;
  expect(await group.commit(0)).toBe(0);
  expect(group.view(0).id).toBe(id);
});

test('a proposal is refused, not left hanging, when only heartbeats get through', async () => {
  const group = await found();
  group.filter = (from, to, { type }) => type === 'ring';
  await expect(group.commit(0)).rejects.toMatchObject({ code: 'unavailable' });
});

test('large commands and a large state travel in messages that fit a frame', async () => {
  const group = await found({ snapshotAfterBytes: MiB });
  let largest = 0;
  group.onSend = (from, to, message) => (largest = Math.max(largest, Buffer.byteLength(JSON.stringify(message))));
  await group.world.settle(times(4, () => group.propose(0, 'x'.repeat(2 * MiB))));
  await group.commit(1, '😀"'.repeat(300_000));
  group.restart(2, 'wipe');
  await group.formed();
  expect(group.managers[2].commands).toHaveLength(5);
  expect(largest).toBeLessThan(3 * MiB);
  await expect(group.commit(0, 'x'.repeat(4 * MiB))).rejects.toMatchObject({ code: 'invalid' });
});

test('closing refuses what is in flight and what follows', async () => {
  const group = await found();
  const inFlight = group.propose(0);
  group.managers[0].log.close();
  await expect(inFlight).rejects.toMatchObject({ code: 'unavailable' });
  await expect(group.propose(0)).rejects.toMatchObject({ code: 'unavailable' });
  await group.formed([1, 2]);
});
