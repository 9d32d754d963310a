import { checkCopies } from './copies.js';
import { administer, persist } from './patience.js';
import { compareReplicas, redundant } from './redundancy.js';

const SECTOR = 512;

const unpublish = (cluster, name) =>
  administer(cluster, 'unpublish', (admin) => admin.unpublishVolume(name, '').then(() => true));

async function request(cluster, client, what, sector, sectors) {
  const { name } = client.volume.spec;
  return persist(cluster, `${what} ${name}`, async () => {
    // A publication that was asked for in the storm waits for the old attachments to end, and may land only now.
    if (what === 'write' && cluster.manager?.state.named(name).publications.length > 0) {
      await unpublish(cluster, name);
    }
    cluster.open(client);
    await cluster.until(`${name} opens`, () => client.device || !client.wanted);
    if (!client.device) return undefined;
    let outcome;
    client.request(
      what,
      sector,
      sectors ?? client.device.size / SECTOR,
      (error, operation) => (outcome = { error, operation }),
    );
    await cluster.until(`a ${what} ends`, () => outcome);
    return outcome.error ? undefined : outcome.operation;
  });
}

/** No server keeps a copy that is not needed, or a write without a verdict. */
function tidy(cluster) {
  const state = cluster.manager?.state;
  const needed = (store, chunk) =>
    state?.layout(chunk)?.members.includes(store.id) && store.chunk(chunk).staged.length === 0;
  return cluster.servers.every(({ store }) => store && [...store.chunkIds()].every((chunk) => needed(store, chunk)));
}

/**
 * With every fault ended, demands that the cluster regains full redundancy by itself, takes I/O, and holds identical
 * replicas. `thorough` also waits for the slow tidying, before any client can set it off.
 */
export async function heal(cluster, thorough) {
  for (const server of cluster.servers.filter(({ capacityBytes }) => capacityBytes)) {
    server.capacityBytes = undefined;
    server.stop('crash')();
  }
  const users = cluster.volumes.map(({ clients }) => clients.find(({ device }) => device) ?? clients[0]);
  for (const client of cluster.clients) if (thorough || !users.includes(client)) client.close();
  await redundant(cluster);
  await cluster.until('requests end', () => cluster.clients.every(({ inFlight }) => inFlight.size === 0));
  if (thorough) await cluster.until('the servers are tidy', () => tidy(cluster));
  await checkCopies(cluster);

  for (const client of users.filter(({ volume }) => !volume.doomed)) {
    const { name } = client.volume.spec;
    // A client sees a new size when it next opens the volume, and another may have written up there.
    if (client.device?.size < cluster.manager?.state.named(name).sizeBytes) client.close();
    await request(cluster, client, 'write', 3, 1);
    const { values } = await request(cluster, client, 'read', 0);
    await cluster.world.run(60);
    await persist(
      cluster,
      `compare the replicas of ${name}`,
      () =>
        cluster.manager &&
        compareReplicas(cluster, cluster.manager.state.named(name).id, client.volume.history, values),
    );
  }
  await redundant(cluster);
}
