import { describe, expect, test } from 'vitest';
import { Phase } from '../../../src/protocol/lcr/messages.js';
import { openLog } from '../../../src/replicated-log/log.js';
import { Group } from './group.js';

const found = (options) => new Group(openLog, options).found();
const anyView = (group, limit) => group.world.runUntil(() => group.ids.some((id) => group.view(id)), limit);

async function expectStable(group, ids) {
  const { id } = group.view(ids[0]);
  expect(await group.world.runUntil(() => !group.together(ids) || group.view(ids[0]).id !== id, 30_000)).toBe(false);
}

describe('failures', () => {
  test.each([0, 1, 2])('manager %i is out within 1.3 s of freezing, and back when it thaws', async (frozen) => {
    const group = await found({ seed: frozen });
    const others = group.ids.filter((id) => id !== frozen);
    group.managers[frozen].process.pause();
    await group.formed(others, 1300);
    await group.commit(others[0]);
    await group.world.run(1000);
    expect(group.view(frozen)).toBeUndefined();
    group.managers[frozen].process.resume();
    await group.formed(group.ids, 1000);
    expect(group.managers[frozen].commands).toHaveLength(1);
  });

  test('a short stall of one manager, or a long one of the whole machine, evicts nobody', async () => {
    const group = await found();
    const { id } = group.view(0);
    for (const [stalled, duration] of [
      [[1], 650],
      [group.ids, 10_000],
    ]) {
      for (const id of stalled) group.managers[id].process.pause();
      await group.world.run(duration);
      for (const id of stalled) group.managers[id].process.resume();
      await group.world.run(2000);
    }
    expect(group.view(0).id).toBe(id);
  });

  test('a manager whose disk hangs is left out', async () => {
    const group = await found();
    group.managers[1].disk.latency = () => 1e9;
    await expect(group.commit(0)).rejects.toMatchObject({ code: 'unavailable' });
    await group.formed([0, 2]);
    await expectStable(group, [0, 2]);
  });

  test('a minority changes nothing', async () => {
    const group = await found({ count: 5 });
    group.cut([0, 1], [2, 3, 4]);
    await expect(group.commit(0)).rejects.toMatchObject({ code: 'unavailable' });
    await group.formed([2, 3, 4]);
    await group.commit(3);
    await group.world.run(10_000);
    expect([group.view(0), group.view(1)]).toEqual([undefined, undefined]);
    group.mend();
    await group.formed();
    expect(group.managers[0].commands.map(({ name }) => name)).toEqual(['3:2']);
  });

  test.each([3, 5])('%i managers with any links cut settle on one view if a majority is connected', async (count) => {
    for (let seed = 0; seed < 25; seed++) {
      const group = await found({ seed, count });
      const { random, ids, world } = group;
      const connected = new Set();
      while (connected.size < count / 2) connected.add(random.pick(ids));
      for (const a of ids) {
        for (const b of ids) if (!(connected.has(a) && connected.has(b)) && random.chance(0.3)) group.cutOneWay(a, b);
      }
      await world.run(4000);
      await expectStable(group, ids.map((id) => group.view(id)).find(Boolean).members);
    }
  });

  test('a manager that missed a few commands gets those, not a snapshot', async () => {
    const group = await found();
    await group.commit(0, 'x'.repeat(100_000));
    await group.commit(0);
    await group.commit(0);
    group.crash(2);
    await group.formed([0, 1]);
    await group.commit(0);
    let copied = 0;
    group.onSend = (from, to, message) => (copied += message.text?.length ?? 0);
    group.start(2);
    await group.formed();
    expect(group.managers[2].commands).toHaveLength(4);
    expect(copied).toBeLessThan(1000);
  });
});

describe('blank managers', () => {
  test('found a cluster only when all are there', async () => {
    const group = new Group(openLog);
    group.start(0);
    group.start(1);
    expect(await anyView(group, 10_000)).toBe(false);
    group.start(2);
    await group.formed();
  });

  test('finish a founding that power loss cut short at any point', async () => {
    for (let events = 0; events < 130; events++) {
      const group = new Group(openLog, { seed: events % 3 });
      for (const id of group.ids) group.start(id);
      await group.world.runUntil(() => group.world.events >= events, 1000);
      for (const id of group.ids) group.restart(id, 'powerLoss');
      await group.formed();
      expect(await group.commit(0)).toBe(0);
    }
  });

  test('do not make a majority with a manager that is behind', async () => {
    const group = await found();
    group.crash(2);
    await group.formed([0, 1]);
    await group.commit(0);
    group.crash(0);
    group.restart(1, 'wipe');
    group.start(2);
    expect(await anyView(group, 10_000)).toBe(false);
    group.start(0);
    await group.formed();
    expect(group.managers[1].commands).toHaveLength(1);
  });

  test('never found a cluster beside a manager that has one', async () => {
    const group = await found();
    group.restart(0, 'wipe');
    group.restart(1, 'wipe');
    await group.world.run(100);
    expect(await anyView(group, 10_000)).toBe(false);
  });

  test('count once they have been given the state', async () => {
    const group = await found();
    await group.commit(0);
    for (const id of group.ids) {
      group.restart(id, 'wipe');
      await group.formed();
    }
    group.crash(0);
    await group.formed([1, 2]);
    expect(await group.commit(2)).toBe(1);
  });

  test('a promise whose maker has since lost its disk installs nothing', async () => {
    const group = await found({ count: 5 });
    group.crash(3);
    group.crash(4);
    await group.formed([0, 1, 2]);
    // Managers 0 and 1 promise a new ballot, which manager 2 hears of only after manager 1 has lost its disk.
    let lost = false;
    let furthest = Phase.joined;
    const old = group.view(0).id;
    group.filter = (from, to, { seat }) => to === 2 && seat?.roster.ballot > old && !lost;
    const withheld = [];
    group.onSend = (from, to, message) => {
      if (!(message.seat?.roster.ballot > old)) return;
      if (from === 1 && message.seat.phase === Phase.promised) withheld.push([to, message]);
      furthest = Math.max(furthest, message.seat.phase);
    };
    group.restart(0);
    await group.world.runUntil(() => withheld.length === 4, 1000);
    group.crash(1, 'wipe');
    lost = true;
    group.managers[2].log.receive(1, withheld.find(([to]) => to === 2)[1]);
    await group.world.run(3000);
    expect(furthest).toBe(Phase.confirmed);
  });

  test("a manager with another cluster's directory is not taken in", async () => {
    const [group, other] = [await found({ seed: 1 }), await found({ seed: 2 })];
    group.crash(2);
    group.managers[2].disk.poke('manager.log', other.managers[2].disk.peek('manager.log'));
    group.start(2);
    await group.formed([0, 1]);
    await expectStable(group, [0, 1]);
  });
});
