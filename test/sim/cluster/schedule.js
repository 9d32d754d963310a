import { TINY_GEOMETRY } from '../disk.js';
import { World } from '../world.js';
import { Cluster, Stuck } from './cluster.js';
import { takeCopy } from './copies.js';
import { FAULTS, rollBack } from './faults.js';
import { heal } from './heal.js';

const KiB = 1024;
/** Messages at which a change is most exposed. A fault may wait for one of them. */
const CUES = ['seal', 'sealed', 'open', 'layouts', 'claim', 'pull', 'pulled', 'ack', 'audited'];

/** Every protocol, exclusive and shared. The seed decides which a schedule is about. */
export const KINDS = [
  { protocol: 'mirror', shared: false },
  { protocol: 'quorum', shared: false },
  { protocol: 'mirror', shared: true },
  { protocol: 'quorum', shared: true },
];

function chooseCopies(random, { protocol, shared }) {
  if (protocol === 'mirror') {
    const unusual = [
      [3, 1],
      [3, 3],
      [2, 1],
      [2, 2],
      [1, 1],
      [5, 2],
      [5, 2],
      [5, 3],
    ];
    const [replicas, minReplicas] = random.chance(0.65) ? [3, 2] : random.pick(unusual);
    return { replicas, minReplicas, readQuorum: 1, writeQuorum: replicas };
  }
  const unusual = shared
    ? [[5, 3, 3]]
    : [
        [5, 3, 3],
        [5, 3, 3],
        [5, 2, 4],
        [5, 4, 2],
        [3, 1, 3],
        [3, 3, 1],
        [3, 3, 2],
        [2, 1, 2],
      ];
  const [replicas, readQuorum, writeQuorum] = random.chance(0.7) ? [3, 2, 2] : random.pick(unusual);
  return { replicas, minReplicas: writeQuorum, readQuorum, writeQuorum };
}

function chooseSetup(random, kind) {
  const volume = (of) => ({
    ...of,
    ...chooseCopies(random, of),
    dissemination: random.chance(0.3) && !(of.shared && of.protocol === 'quorum') ? 'ring' : 'fanout',
    chunks: random.pick([1, 2, 2, 3]),
    ioDeadlineMs: random.pick([0, 0, 0, 0, 0, 600]),
  });
  const volumes = random.chance(0.1) ? [volume(kind), volume(random.pick(KINDS))] : [volume(kind)];
  return {
    managers: random.pick([1, 1, 1, 3, 3, 3, 3, 3, 3, 5]),
    servers: Math.max(3, ...volumes.map(({ replicas }) => replicas)) + random.pick([0, 0, 1]),
    gateways: kind.shared ? random.pick([2, 3]) : 2,
    victim: { paired: random.chance(0.2), verifyWrites: random.chance(0.15) },
    volumes,
    geometry: {
      ...TINY_GEOMETRY,
      extentBytes: random.pick([8, 16]) * KiB,
      journalBytes: random.pick([32, 96, 96, 96, 96, 96]) * KiB,
    },
    rebuildAfterMs: random.pick([200, 1500, 600_000]),
    snapshotAfterBytes: random.pick([4, 1024]) * KiB,
    encoded: random.chance(0.01),
  };
}

/** A few faults, of a few kinds, that overlap each other and the clients' requests. */
async function storm(cluster, kinds, copying) {
  const { world, random, clients, trace } = cluster;
  const burst = () => clients.forEach((client) => client.device && client.burst());
  const trickle = () => {
    for (const client of clients) client.act();
    if (cluster.stormy) world.schedule(random.between(0, 900), trickle);
  };
  const copyWithin = (ms) =>
    world.schedule(random.between(0, ms), () => cluster.stormy && (burst(), takeCopy(cluster)));
  trickle();
  if (copying && random.chance(0.5)) copyWithin(50);
  await world.run(random.between(0, 100));

  let lastEnd = 0;
  for (let left = random.pick([1, 1, 2, 2, 2, 3, 3, 5]); left > 0; left--) {
    burst();
    if (lastEnd > 0 && random.chance(0.5)) {
      const cue = random.pick(CUES);
      let heard = false;
      cluster.tap = (from, to, { type }) => void (heard ||= type === cue);
      await world.runUntil(() => heard, Math.max(lastEnd - world.now, 0) + 300);
      cluster.tap = undefined;
      burst();
    }
    if (copying) copyWithin(random.pick([4, 4, 10, 3000]));
    await world.run(random.between(0, 4));
    const kind = random.pick(kinds);
    const duration = random.between(
      ...random.pick([
        [0, 50],
        [50, 1500],
        [1500, 3500],
        [1500, 3500],
      ]),
    );
    trace?.('fault', `${kind} for ${Math.round(duration)} ms`);
    const end = FAULTS[kind](cluster);
    if (end) {
      lastEnd = Math.max(lastEnd, world.now + duration);
      world.schedule(duration, () => {
        trace?.('fault', `${kind} ends`);
        end();
        burst();
      });
    }
    lastEnd ||= world.now;
    await world.run(random.pick([0, 0, 100, duration + 100]) * random());
  }
  await world.run(Math.max(lastEnd - world.now, 0) + random.between(1, 400));
}

/**
 * One run of a whole cluster, decided by its seed. Rejects on a violation. `unhealed` in the result says that a
 * chunk's last copy was harmed and the cluster did not recover; what clients saw is checked all the same.
 */
export async function runClusterSchedule(seed, print) {
  const world = new World(seed);
  const { random } = world;
  const trace = print && Object.assign((...line) => print(world.now, ...line), { messages: print.messages });
  const cluster = new Cluster(world, chooseSetup(random, KINDS[seed % KINDS.length]), trace);
  trace?.('setup', '', cluster.setup);
  await cluster.found();

  cluster.stormy = true;
  const kinds = Array.from({ length: random.int(1, 4) }, () => random.pick(Object.keys(FAULTS)));
  await (random.chance(0.02) ? rollBack(cluster) : storm(cluster, kinds, random.chance(0.15)));
  cluster.stormy = false;

  trace?.('fault', 'all have ended');
  let unhealed = false;
  try {
    await heal(cluster, random.chance(0.05));
  } catch (error) {
    if (!(error instanceof Stuck && cluster.harm.lastCopyHarmed)) throw error;
    unhealed = true;
  }
  for (const gateway of cluster.gateways) gateway.stop('crash');
  const requests = cluster.volumes.reduce((sum, { history }) => sum + history.check(), 0);
  return { unhealed, requests, events: world.events, simulatedMs: world.now };
}
