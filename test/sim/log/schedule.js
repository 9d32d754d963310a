import { Group } from './group.js';

/** One random run of the managers' logs alone. Rejects on a violation; gives the group otherwise. */
export async function runLogSchedule(openLog, seed, trace) {
  const count = [3, 5, 3, 5, 3, 1, 3][seed % 7];
  const group = new Group(openLog, { seed, count, trace, snapshotAfterBytes: seed % 3 ? 1500 : undefined });
  const { world, random, managers, ids } = group;
  const say = (what) => trace?.(world.now, 'fault', what);

  /** Managers whose disk was lost, and that have not been in a view since. They must stay a minority. */
  const amnesic = new Set();
  const mayForget = (id) => {
    for (const other of amnesic) if (group.view(other)) amnesic.delete(other);
    return amnesic.size + (amnesic.has(id) ? 0 : 1) < count / 2 && amnesic.add(id);
  };
  const down = (id, how) => {
    group.crash(id, how);
    world.schedule(random.pick([1, 20, 2500]) * random(), () => managers[id].process.alive || group.start(id));
  };
  const faults = Object.entries({
    kill: (id) => down(id, 'crash'),
    power: (id) => down(id, 'powerLoss'),
    blackout: () => ids.forEach((id) => down(id, 'powerLoss')),
    wipe: (id) => mayForget(id) && down(id, 'wipe'),
    damage(id) {
      if (!managers[id].disk.names().includes('manager.log') || !mayForget(id)) return;
      down(id, 'crash');
      managers[id].disk.flipBit((name) => name === 'manager.log');
    },
    failSyncs(id) {
      managers[id].disk.faults.sync = 0.3;
      world.schedule(500, () => (managers[id].disk.faults.sync = 0));
    },
    slowDisk(id) {
      const { disk } = managers[id];
      const most = random.pick([20, 300, 9000]);
      disk.latency = () => random.between(0, most);
      world.schedule(500, () => (disk.latency = () => random.between(0.05, 1)));
    },
    pause(id) {
      const { process } = managers[id];
      process.pause();
      world.schedule(random.between(0, 3000), () => process.resume());
    },
    isolate: (id) => group.cut([id], ids),
    split: () =>
      ((some) =>
        group.cut(
          some,
          ids.filter((id) => !some.includes(id)),
        ))(ids.filter(() => random.chance(0.5))),
    cutLink: (id) => group.cut([id], [random.pick(ids)]),
    cutOneWay: (id) => group.cutOneWay(id, random.pick(ids)),
    mend: () => group.mend(),
  }).filter(([name]) => name === 'mend' || random.chance(0.5));
  const strike = (id) => {
    const [name, fault] = random.pick(faults);
    say(`${name} ${id}`);
    fault(id);
  };

  for (const kind of ['loss', 'duplicate', 'late']) group.network[kind] = random.pick([0, 0, 0.02, 0.2]);
  let stormy = true;
  let budget = random.int(2, 14);
  // The moments that matter last a millisecond, so some faults are set off by the messages of a change.
  const touchiness = random.pick([0, 0.01, 0.05]);
  group.onSend = (from, to, message) => {
    const changing = message.type !== 'status' || message.seat?.report;
    if (stormy && changing && random.chance(touchiness) && budget-- > 0) {
      world.schedule(random(), () => stormy && strike(random.pick([from, to])));
    }
  };

  const unanswered = new Set();
  const propose = (id) => {
    const { process } = managers[id];
    if (!group.view(id) || process.paused) return;
    const call = { process };
    unanswered.add(call);
    group
      .propose(id)
      .catch((error) => error.code === 'unavailable' || world.fail(error))
      .then(() => unanswered.delete(call));
  };

  for (const id of ids) group.start(id);
  for (let rounds = random.int(4, 16); rounds > 0; rounds--) {
    for (let burst = random.int(1, 6); burst > 0; burst--)
      world.schedule(random() * 4, () => propose(random.pick(ids)));
    if (random.chance(0.6)) world.schedule(random() * 6, () => stormy && strike(random.pick(ids)));
    await world.run(random.pick([10, 300, 2000]) * random());
  }

  say('heal');
  stormy = false;
  group.mend();
  Object.assign(group.network, { loss: 0, duplicate: 0, late: 0 });
  // Until the last late message, pause and slow call are over, a view may still end.
  for (let attempt = 0; ; attempt++) {
    if (attempt === 60) throw new Error('the healed managers do not take commands');
    for (const id of ids) if (!managers[id].process.alive) group.start(id);
    if (!(await world.runUntil(() => group.together(), 500))) continue;
    const results = await world.settle(Promise.allSettled(ids.map((id) => group.propose(id))));
    const level = () => managers.every(({ log, commands }) => log && commands.length === group.order.length);
    if (results.every(({ status }) => status === 'fulfilled') && (await world.runUntil(level, 500))) break;
  }
  const answered = () => [...unanswered].every(({ process }) => !process.alive);
  if (!(await world.runUntil(answered, 15_000))) throw new Error('a proposal was never answered');
  return group;
}
