// Snapshots and clones: taken during a storm, and checked once the cluster has healed.
import { specOf } from '../../../dist/protocol/layout/volumes.js';
import { administer, persist } from './patience.js';
import { compareReplicas } from './redundancy.js';

const MAX_COPIES = 3;

/** Asks for a snapshot or a clone of the first volume. It may be refused, or be made without the asker knowing. */
export function takeCopy(cluster) {
  const { manager, random, world, copies } = cluster;
  const [volume] = cluster.volumes;
  const source = manager?.state.named(volume.spec.name);
  if (!source || copies.length >= MAX_COPIES) return;
  const copy = { name: `copy-${copies.length}`, volume, snapshot: random.chance(0.7), start: volume.history.now() };
  copies.push(copy);
  const sizeBytes = source.sizeBytes + random.pick([0, cluster.setup.chunkBytes]);
  const call = copy.snapshot
    ? manager.admin.createSnapshot(source.name, copy.name)
    : manager.admin.createVolume({ ...specOf(source), name: copy.name, sizeBytes }, { fromVolume: source.name });
  call.then(
    ({ ready = true }) => ready && (copy.end = volume.history.now()),
    (error) => error.name === 'AshlarError' || world.fail(error),
  );
}

/** Runs one call on a device, and gives its result, or undefined if it failed. */
async function onDevice(cluster, name, call) {
  const [gateway] = cluster.gateways;
  gateway.start();
  await cluster.until('the gateway starts', () => gateway.running);
  let outcome;
  const failed = () => (outcome = {});
  const use = (device) =>
    call(device, (error, result) => {
      device.close();
      outcome = error ? {} : { result: result ?? true };
    });
  gateway.process.schedule(0, () =>
    gateway.running.exports.open(name, new AbortController().signal, () => {}).then(use, failed),
  );
  await cluster.until(`a request to ${name} ends`, () => outcome);
  return outcome.result;
}

/** A delete that was answered late may have taken effect. */
const remove = (cluster, name, method) =>
  administer(cluster, `delete ${name}`, (admin) =>
    admin[method](name).then(
      () => true,
      (error) => error.code === 'not-found' || Promise.reject(error),
    ),
  );

/** Each copy must show one instant of its volume, on every replica, and go its own way when it is written. */
export async function checkCopies(cluster) {
  for (const { name, snapshot, volume, start, end } of cluster.copies) {
    const { history } = volume;
    await cluster.until('a manager is ready', () => cluster.manager);
    const find = (state) => (snapshot ? state.snapshotNamed(name) : state.named(name));
    const record = find(cluster.manager.state);
    if (!record) continue;
    await cluster.until(`${name} is formed`, () => cluster.manager && !find(cluster.manager.state)?.forming);
    const spec = { ...specOf(record), name };
    if (snapshot) await administer(cluster, 'restore', (admin) => admin.createVolume(spec, { fromSnapshot: name }));

    const read = (device, done) => device.read(0, spec.sizeBytes, done);
    const buffers = await persist(cluster, `read ${name}`, () => onDevice(cluster, name, read));
    const values = history.decode(buffers, 0, spec.sizeBytes / 512);
    const rounds = spec.protocol === 'quorum' && spec.shared;
    history.copied({ name, start, end: end ?? history.now(), values, settledApart: rounds });
    const scribble = (device, done) => device.write(0, Buffer.alloc(4096, 0xa5), done);
    await persist(cluster, `write ${name}`, () => onDevice(cluster, name, scribble));
    // Rounds settle a snapshot's undecided blocks only in its clones, so its replicas may differ.
    if (snapshot && !rounds)
      await persist(cluster, `compare the replicas of ${name}`, () =>
        compareReplicas(cluster, record.id, history, values),
      );
    if (snapshot && cluster.random.chance(0.5)) await remove(cluster, name, 'deleteSnapshot');
    await remove(cluster, name, 'deleteVolume');
  }
}
