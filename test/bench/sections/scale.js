import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { parseSettings } from '../../../dist/admin/spec.js';
import { batches } from '../../../dist/base/batches.js';
import { MiB } from '../../../dist/base/geometry.js';
import { HEADER_BYTES } from '../../../dist/net/frames.js';
import { ClusterState } from '../../../dist/protocol/layout/state.js';
import { codec } from '../../../dist/protocol/wire.js';
import { Cluster } from '../../sim/cluster/cluster.js';
import { World } from '../../sim/world.js';

const NODES = [250, 1000];
const VOLUMES_PER_NODE = 100;
const STEADY_MS = 2000;
/** A larger cluster may cost this much more than in proportion, for noise. */
const TOLERANCE = 1.25;

setFlagsFromString('--expose-gc');
const collect = runInNewContext('gc');
const heapBytes = () => (collect(), collect(), process.memoryUsage().heapUsed);

/** Every node has a chunk server and a gateway, and the gateway has its share of the volumes open. */
async function build(nodes) {
  const world = new World(nodes);
  const cluster = new Cluster(world, { servers: nodes, gateways: nodes, volumes: [], snapshotAfterBytes: undefined });
  await cluster.found();
  for (const gateway of cluster.gateways) gateway.start();
  await cluster.until('the gateways are ready', () => cluster.gateways.every(({ running }) => running?.ready));
  const spec = { ...parseSettings({}), sizeBytes: cluster.setup.chunkBytes };
  const indexes = Array.from({ length: nodes * VOLUMES_PER_NODE }, (_, index) => index);
  for (const wave of batches(indexes, 5000)) {
    const { admin } = cluster.manager;
    await world.settle(Promise.all(wave.map((index) => admin.createVolume({ ...spec, name: `volume-${index}` }))));
    const open = (index) =>
      cluster.gateways[index % nodes].running.exports.open(`volume-${index}`, new AbortController().signal, () => {});
    await world.settle(Promise.all(wave.map(open)));
  }
  await world.run(1500);
  await cluster.until('the moves end', () => cluster.manager.state.unsettled.size === 0);
  await world.run(1000);
  return cluster;
}

/** To and from the busiest manager. */
async function steadyTraffic(cluster) {
  const bytes = new Map(cluster.managers.map(({ name }) => [name, 0]));
  const header = new DataView(new ArrayBuffer(HEADER_BYTES));
  cluster.tap = (from, to, message) => {
    const length = codec.encode(message, header, 0).reduce((sum, part) => sum + part.length, HEADER_BYTES);
    for (const name of [from, to]) if (bytes.has(name)) bytes.set(name, bytes.get(name) + length);
  };
  await cluster.world.run(STEADY_MS);
  cluster.tap = undefined;
  return (1000 * Math.max(...bytes.values())) / STEADY_MS;
}

/** The simulator charges nothing for computing, so the real time from "down" to the last layout is given too. */
async function loseNode({ world, servers, gateways, manager: { state } }) {
  const { id } = servers[0].store;
  const chunks = [...state.chunksOf(id)];
  const diedAt = world.now;
  for (const machine of [servers[0], gateways[0]]) machine.stop('powerLoss');
  await world.runUntil(() => state.isDown(id), 60_000);
  const began = performance.now();
  let left = chunks;
  const decided = () => {
    while (left.length > 0 && !state.layout(left.at(-1)).members.includes(id)) left = left.slice(0, -1);
    return left.length === 0;
  };
  if (!(await world.runUntil(decided, 60_000))) throw new Error('the dead server was never evicted');
  return { chunks: chunks.length, decidedMs: world.now - diedAt, computeMs: performance.now() - began };
}

/** The heap that goes when a manager lets go of its replicated state and of what it has heard from each node. */
function managerBytes({ manager }) {
  // In one process its records are shared with the simulated servers. A restored copy is its own.
  manager.state.restore(manager.state.snapshot());
  const before = heapBytes();
  manager.state.restore(new ClusterState().snapshot());
  for (const part of [manager.servers, manager.gateways]) {
    for (const field of Object.values(part)) if (field instanceof Map) field.clear();
  }
  return before - heapBytes();
}

export async function scale() {
  const rows = [];
  for (const nodes of NODES) {
    const cluster = await build(nodes);
    const bytesPerSecond = await steadyTraffic(cluster);
    const failure = await loseNode(cluster);
    rows.push({
      nodes,
      volumes: nodes * VOLUMES_PER_NODE,
      bytesPerSecond,
      ...failure,
      heapBytes: managerBytes(cluster),
    });
  }
  const [first, last] = [rows[0], rows.at(-1)];
  const linear = (key) => last[key] <= TOLERANCE * first[key] * (last.nodes / first.nodes);
  const line = (row) =>
    `${row.nodes} nodes, ${row.volumes} volumes: a manager's state takes ${(row.heapBytes / MiB).toFixed(0)} MiB and its ` +
    `traffic is ${(row.bytesPerSecond / MiB).toFixed(2)} MiB/s; ${row.chunks} layouts decided ${row.decidedMs.toFixed(0)} ` +
    `simulated ms after a node died, with ${row.computeMs.toFixed(0)} ms of computing`;
  return {
    figures: { rows },
    text: `${rows.map(line).join('\n')}\nTarget: none grows faster than the cluster.`,
    met: ['heapBytes', 'bytesPerSecond', 'decidedMs', 'computeMs'].every(linear),
  };
}
