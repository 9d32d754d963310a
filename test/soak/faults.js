import { setTimeout as sleep } from 'node:timers/promises';
import { seededRandom } from '../sim/world.js';
import { cutPower } from './power/undo.js';

async function partition({ kind, peers, outward, holdMs }, victims, { cluster, network }) {
  const near = victims.map(({ address }) => address);
  const far = peers.map((name) => cluster.named(name).address);
  const both = kind === 'partition';
  const heals = [(both || outward) && network.cut(near, far), (both || !outward) && network.cut(far, near)];
  await sleep(holdMs);
  for (const heal of heals) if (heal) heal();
}

async function freeze({ holdMs }, victims) {
  for (const victim of victims) victim.signal('SIGSTOP');
  await sleep(holdMs);
  for (const victim of victims) victim.signal('SIGCONT');
}

async function crash({ kind, holdMs, againAfterMs, survival, seed }, victims, { effects }) {
  const random = seededRandom(seed);
  async function strike() {
    await Promise.all(victims.map((victim) => victim.kill()));
    for (const { dataDir } of victims) {
      if (kind !== 'power-loss' || !dataDir) continue;
      const lost = cutPower(dataDir, () => random.chance(survival));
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
