// Whether every chunk has all its replicas, and they agree.
import { chunkId } from '../../../dist/base/geometry.js';
import { Stuck } from './cluster.js';
import { administer } from './patience.js';

const SECTOR = 512;

/** What keeps the cluster from full redundancy, if anything. */
function shortfall(cluster) {
  const { managers, servers, manager } = cluster;
  if (!managers.every(({ running }) => running?.ready && running.view.members.length === managers.length)) {
    return 'the managers are not all in one view';
  }
  const { state } = manager;
  const stores = new Map(servers.flatMap(({ store, running }) => (store ? [[store.id, running.service]] : [])));
  for (const { name, store } of servers) if (!store || !state.isUp(store.id)) return `${name} is not up`;
  for (const volume of state.volumes.values()) {
    for (const [index, layout] of volume.layouts.entries()) {
      const serves = (id) => {
        const replica = stores.get(id)?.replicas.get(chunkId(volume.id, index));
        return replica?.open && replica.epoch === layout.epoch && !state.servers.get(id).draining;
      };
      const whole = layout.members.length === volume.replicas && layout.joiners.length + layout.away.length === 0;
      if (!whole || !layout.members.every(serves)) return `${volume.name}/${index} is ${JSON.stringify(layout)}`;
    }
  }
}

export async function redundant(cluster) {
  await cluster
    .until('the cluster is whole', () => !shortfall(cluster))
    .catch((error) => {
      throw error instanceof Stuck ? new Stuck(`${error.message}: ${shortfall(cluster)}`) : error;
    });
}

async function scrub(cluster) {
  await administer(cluster, 'scrub', async (admin) => {
    const token = await admin.startScrub('');
    for (;;) {
      const { done, silentServers, damagedBlocks, repairedBlocks } = await admin.scrubProgress(token);
      if (done) return silentServers.length === 0 && damagedBlocks === repairedBlocks;
      await new Promise((resolve) => cluster.world.schedule(50, resolve));
    }
  });
}

/** Every member's own copy must be what a client reads. False if a change is under way or a copy needs a scrub. */
export async function compareReplicas(cluster, id, history, expected) {
  if (shortfall(cluster)) return false;
  const spec = cluster.manager.state.volumes.get(id);
  const { layouts, chunkBytes } = spec;
  const before = [...layouts];
  const sectors = chunkBytes / SECTOR;
  const copies = layouts.flatMap(({ members }, index) =>
    members.map((member) => ({ index, server: cluster.servers.find(({ store }) => store.id === member) })),
  );
  if (copies.some(({ index, server }) => server.store.chunk(chunkId(id, index)).staged.length > 0)) return false;
  // A quorum's slowest replica may still be a write behind.
  const lastOf = ({ index, server }) => {
    const { last } = server.store.chunk(chunkId(id, index));
    return last?.epoch === layouts[index].epoch ? last.sequence : 0;
  };
  const lags = (copy) => copies.some((other) => other.index === copy.index && lastOf(other) > lastOf(copy));
  if (spec.protocol === 'quorum' && !spec.shared && copies.some(lags)) return false;
  const rounds = spec.protocol === 'quorum' && spec.shared;
  // The tuples that follow the data must be sound too.
  const storedBytes = rounds ? chunkBytes + chunkBytes / 16 : chunkBytes;
  const reads = copies.map(({ index, server }) =>
    server.store.read(chunkId(id, index), 0, storedBytes).then((data) => data?.subarray(0, chunkBytes)),
  );
  let contents;
  void Promise.all(reads).then((results) => (contents = results));
  await cluster.world.runUntil(() => contents, 1000);
  if (!contents || before.some((layout, index) => layout !== layouts[index])) return false;
  if (contents.includes(undefined)) {
    if (!cluster.harm.touched(cluster.harm.victim))
      throw new Error(`a replica of ${spec.name} is damaged for no reason`);
    await scrub(cluster);
    return false;
  }
  for (const [copy, { index, server }] of copies.entries()) {
    const values = history.decode([contents[copy]], index * sectors, sectors);
    const wrong = values.findIndex((value, sector) => value !== (expected[index * sectors + sector] ?? 0));
    // With rounds, a replica that missed a write gets it from the others in a while.
    if (wrong >= 0 && rounds) return false;
    if (wrong >= 0) throw new Error(`${server.name} differs in sector ${index * sectors + wrong} of ${spec.name}`);
  }
  return true;
}
