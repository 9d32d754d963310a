import { crc32 } from 'node:zlib';
import { expect, test } from 'vitest';
import { decodeFrames, encodeFrame } from '../../../src/replicated-log/frames.js';
import { openLog } from '../../../src/replicated-log/log.js';
import { Group } from './group.js';

const LOG = 'manager.log';

async function withCommands(commands, options) {
  const group = await new Group(openLog, options).found();
  for (let i = 0; i < commands; i++) await group.commit(0);
  await group.world.run(50);
  return group;
}

async function refusal(group, id, identity) {
  group.start(id, identity);
  await group.world.run(1000);
  return group.managers[id].failure;
}

test('an answered command survives power loss on every manager at that moment', async () => {
  for (let seed = 0; seed < 20; seed++) {
    const group = await withCommands(0, { seed, snapshotAfterBytes: 1000 });
    for (let round = 0; round < 3; round++) {
      expect(await group.commit(round)).toBe(round);
      for (const id of group.ids) group.restart(id, 'powerLoss');
      await group.formed();
    }
  }
});

test('the log is trimmed', async () => {
  const group = await withCommands(200, { snapshotAfterBytes: 8192 });
  expect(group.managers[0].disk.usedBytes).toBeLessThan(32 * 1024);
  group.restart(0);
  await group.formed();
  expect(group.managers[0].commands).toHaveLength(200);
});

test('a torn last frame is dropped', async () => {
  const group = await withCommands(2, { count: 1 });
  const { disk } = group.managers[0];
  const before = disk.peek(LOG).length;
  await group.commit(0, 'x'.repeat(2000));
  group.crash(0);
  disk.poke(LOG, disk.peek(LOG).subarray(0, before + 512));
  group.order.pop();
  group.managers[0].reached--;
  group.start(0);
  await group.formed();
  expect(await group.commit(0)).toBe(2);
});

test('no changed byte makes a log silently shorter', () => {
  const payloads = ['checkpoint', 'x'.repeat(700), 'last'];
  const file = Buffer.concat([...payloads, ''].map((payload, number) => encodeFrame(number, 7, payload)));
  let damaged = 0;
  for (let at = 0; at < file.length; at++) {
    const decoded = decodeFrames(Buffer.from(file).fill(file[at] ^ 1, at, at + 1));
    if (decoded.state === 'damaged') damaged++;
    else expect(decoded.payloads).toEqual(payloads);
  }
  expect(damaged).toBe(payloads.join('').length + 3 * 32);
});

test('a damaged log is kept aside, and its manager copies the others', async () => {
  const group = await withCommands(5);
  const { disk } = group.managers[1];
  group.crash(1);
  disk.damage(LOG, 1024 + 40);
  const damaged = disk.peek(LOG);
  group.start(1);
  await group.formed();
  expect(group.managers[1].commands).toHaveLength(5);
  expect(disk.peek(`${LOG}.damaged-1`)).toEqual(damaged);
});

test('a lone manager with a damaged log does not start afresh', async () => {
  const group = await withCommands(1, { count: 1 });
  group.crash(0);
  group.managers[0].disk.damage(LOG, 40);
  expect(await refusal(group, 0)).toMatchObject({ code: 'data-loss' });
});

test('a failed sync stops the manager', async () => {
  const group = await withCommands(1);
  group.managers[1].disk.faults.sync = 1;
  await expect(group.commit(1)).rejects.toMatchObject({ code: 'unavailable' });
  expect(group.managers[1].failure.message).toMatch(/cannot use the managers' log in \/sim: EIO/);
  await group.formed([0, 2]);
});

test('a directory of another id, count or format is refused', async () => {
  const group = await withCommands(1);
  group.crash(1);
  expect((await refusal(group, 1, { self: 2 })).message).toMatch(/belongs to manager 1 of 3, not manager 2 of 3/);
  expect((await refusal(group, 1, { count: 5 })).message).toMatch(/not manager 1 of 5/);
  const file = group.managers[1].disk.peek(LOG);
  file.writeUInt32LE(2, 8);
  file.writeUInt32LE(crc32(file.subarray(0, 28)), 28);
  group.managers[1].disk.poke(LOG, file);
  expect((await refusal(group, 1)).message).toMatch(/has format 2/);
});
