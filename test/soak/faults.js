import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';

async function partition({ kind, peers, outward, holdMs }, victims, { cluster, network }) {
  const near = victims.map(({ address }) => address);
  const far = peers.map((name) => cluster.named(name).address);
  const both = kind === 'partition';
  const directions = [(both || outward) && [near, far], (both || !outward) && [far, near]];
  const heal = await network.cut(directions.filter(Boolean));
  await sleep(holdMs);
  await heal();
}

async function freeze({ holdMs }, victims) {
  for (const victim of victims) victim.signal('SIGSTOP');
  await sleep(holdMs);
  for (const victim of victims) victim.signal('SIGCONT');
}

async function crash({ kind, holdMs, againAfterMs, survival, seed }, victims, { effects }) {
  async function strike() {
    await Promise.all(victims.map((victim) => victim.kill()));
    if (kind !== 'power-loss') return;
    const workerData = { dataDirs: victims.flatMap(({ dataDir }) => dataDir ?? []), survival, seed };
    const [losses] = await once(new Worker(new URL('power/cut.js', import.meta.url), { workerData }), 'message');
    for (const lost of losses) {
      effects.lostSectors += lost.sectors;
      effects.lostNames += lost.names;
    }
  }
  await Promise.all([strike(), sleep(holdMs)]);
  if (againAfterMs) {
    for (const victim of victims) victim.spawn();
    await sleep(againAfterMs);
    await strike();
  }
  await Promise.all(victims.map((victim) => victim.start()));
}

const KINDS = { kill: crash, 'power-loss': crash, freeze, partition, 'one-way-partition': partition };

/** Causes a planned fault, and resolves when its cause is gone again. */
export async function inflict(fault, rig) {
  await sleep(fault.afterMs);
  await rig.rush();
  if (fault.target === 'database-host') return rig.database.losePower();
  await KINDS[fault.kind](fault, fault.victims.map(rig.cluster.named), rig);
}
