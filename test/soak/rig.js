// One soak run, inside the network namespace and the directory that main.js gives it. Writes DIR/result.json.
import { appendFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseSettings } from '../../dist/admin/spec.js';
import { CHUNK_BYTES } from '../../dist/base/geometry.js';
import { until } from '../cluster/harness.js';
import { seededRandom } from '../sim/world.js';
import { RANGE_BYTES, VerifyingClient } from './client.js';
import { startCluster } from './cluster.js';
import { Database } from './database.js';
import { inflict } from './faults.js';
import { Network } from './network.js';
import { planEpisodes } from './plan.js';
import { Tally } from './tally.js';

/** With no fault in force, anything that takes longer than this is stuck. */
const STUCK_MS = 120_000;
/** Clients work flat out for this long on either side of a fault, so that it finds requests in flight. */
const RUSH_MS = 25;
const [ONE, OTHER, BOTH] = [['gateway-0'], ['gateway-1'], ['gateway-0', 'gateway-1']];
/** A client for each entry of `gateways`; a volume at two gateways is shared. `parameters` are a StorageClass's. */
const VOLUMES = [
  { name: 'mirror-3', gateways: [...ONE, ...ONE], parameters: { dissemination: 'fanout' } },
  { name: 'mirror-2', gateways: OTHER, parameters: { replicas: '2' } },
  { name: 'mirror-5-ring', gateways: OTHER, parameters: { replicas: '5', dissemination: 'ring' } },
  { name: 'quorum-3', gateways: [...OTHER, ...OTHER], parameters: { protocol: 'quorum' } },
  { name: 'quorum-5-ring', gateways: ONE, parameters: { protocol: 'quorum', replicas: '5', dissemination: 'ring' } },
  { name: 'shared-mirror-3-ring', gateways: BOTH, parameters: { dissemination: 'ring' } },
  { name: 'shared-mirror-5', gateways: BOTH, parameters: { replicas: '5', dissemination: 'fanout' } },
  { name: 'shared-quorum-3', gateways: BOTH, parameters: { protocol: 'quorum' } },
  { name: 'shared-quorum-5', gateways: BOTH, parameters: { protocol: 'quorum', replicas: '5' } },
];
/** Across the edge of a chunk, and beside that in the second chunk. */
const OFFSETS = [CHUNK_BYTES - RANGE_BYTES / 2, CHUNK_BYTES + RANGE_BYTES];
const TOTAL_POWER_LOSS = { kind: 'power-loss', target: 'all-nodes', afterMs: 0, holdMs: 0, survival: 0, seed: 0 };

const { dir, seed, faults, skipSyncs } = JSON.parse(process.argv[2]);
const random = seededRandom(seed);
const episodes = planEpisodes(random.fork(), faults);
const tally = new Tally();
const logs = join(dir, 'logs');
const journal = (fields) =>
  appendFileSync(join(logs, 'rig.log'), `${JSON.stringify({ time: Date.now(), ...fields })}\n`);

let fail;
const failed = new Promise((_, reject) => (fail = reject));
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => fail(new Error(`interrupted by ${signal}`)));

const clients = [];
const rig = {
  effects: tally.effects,
  network: new Network(),
  async rush() {
    for (const client of clients) client.rush(1);
    setTimeout(() => clients.forEach((client) => client.rush(-1)), 2 * RUSH_MS);
    await sleep(RUSH_MS);
  },
};

async function promptly(what, work) {
  const timer = setTimeout(() => fail(new Error(`stuck: ${what} took more than ${STUCK_MS / 1000} s`)), STUCK_MS);
  await work;
  clearTimeout(timer);
}

const audit = () => promptly('serving every client', Promise.all(clients.map((client) => client.audit())));
const whole = () => until('the cluster has healed', rig.cluster.isWhole, STUCK_MS);
const longestPause = () => Math.max(...clients.map((client) => client.takePause()));

async function setUp() {
  const cluster = (rig.cluster = await startCluster({ dir, network: rig.network, fail, skipSyncs }));
  await whole();
  const create = (name, sizeBytes, parameters, shared) =>
    until(`${name} exists`, () =>
      cluster.admin.createVolume({ name, sizeBytes, ...parseSettings(parameters, shared) }),
    );
  for (const [salt, { name, gateways, parameters }] of VOLUMES.entries()) {
    await create(name, CHUNK_BYTES + 2 * RANGE_BYTES, parameters, new Set(gateways).size > 1);
    for (const [index, gateway] of gateways.entries()) {
      const { socket } = cluster.named(gateway);
      clients.push(new VerifyingClient({ volume: name, socket, offset: OFFSETS[index], salt, random: random.fork() }));
    }
  }
  if (!skipSyncs) {
    await create('database', CHUNK_BYTES, {});
    const { socket } = cluster.named('gateway-0');
    rig.database = new Database({ dir: join(dir, 'database'), volume: 'database', socket, fail });
    await promptly('creating the database', rig.database.create());
  }
  rig.running = Promise.all(clients.map((client) => client.run().catch(fail)));
  await audit();
}

async function play(episode) {
  if (episode.settled) await whole();
  const wasWhole = await rig.cluster.isWhole();
  journal({ ...episode, wasWhole });
  longestPause();
  await promptly('ending the faults', Promise.all(episode.faults.map((fault) => inflict(fault, rig))));
  await audit();
  const pauseMs = Math.round(longestPause());
  journal({ pauseMs });
  if (tally.add(episode.faults, wasWhole, pauseMs)) console.log(tally.progress(faults));
}

/** Counts the times that a healthy cluster lost a copy, which shows that faults get as far as eviction and resync. */
async function watchHealth() {
  for (let was = 'healthy'; ; await sleep(500)) {
    const health = (await rig.cluster.admin.status().catch(() => undefined))?.health ?? was;
    if (was === 'healthy' && health !== was) tally.effects.degradations++;
    was = health;
  }
}

async function conclude() {
  const { admin } = rig.cluster;
  await whole();
  await audit();
  for (const client of clients) client.stop();
  await promptly('closing the clients', rig.running);
  await promptly('checking the database', rig.database.finish());
  await whole();
  const token = await admin.startScrub('');
  const finished = () => admin.scrubProgress(token).then((progress) => progress.done && progress);
  const scrub = (tally.scrub = await until('the scrub is done', finished, STUCK_MS));
  if (scrub.damagedBlocks > 0 || scrub.silentServers.length > 0 || scrub.checkedBytes === 0) {
    throw new Error(`the scrub is not clean: ${JSON.stringify(scrub)}`);
  }
}

/** The same rig against chunk servers that lie. It is expected to throw. */
async function loseUnsyncedWrites() {
  for (const server of rig.cluster.ofRole('chunk-server')) server.signal('SIGUSR2');
  for (let i = 0; i < 5; i++) await audit();
  await play({ faults: [{ ...TOTAL_POWER_LOSS, victims: rig.cluster.members.map(({ name }) => name) }] });
}

async function soak() {
  await setUp();
  if (skipSyncs) return loseUnsyncedWrites();
  void watchHealth();
  for (const episode of episodes) await play(episode);
  journal({ concluding: true });
  await conclude();
}

mkdirSync(logs);
const violation = await Promise.race([soak(), failed]).catch((error) => error);
if (violation) {
  const status = await rig.cluster?.admin.status().catch(String);
  const volumes = await rig.cluster?.admin.listVolumes().catch(String);
  journal({ violation: violation.stack, cause: violation.cause?.stack, status, volumes });
  for (const { volume, offset, history } of clients) journal({ volume, offset, history });
  await rig.database?.abandon();
}
tally.effects.droppedPackets = rig.network.droppedPackets;
const result = { seed, violation: violation?.message, ...tally.summary(clients, rig.database) };
writeFileSync(join(dir, 'result.json'), JSON.stringify(result));
await Promise.all(rig.cluster?.members.map((member) => member.kill()) ?? []);
process.exit();
