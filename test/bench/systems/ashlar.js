import { Cluster } from '../../cluster/harness.js';
import { fill, nbdTarget } from '../fio.js';

export const VOLUME = 'bench';

/** Runs `use` on a new local cluster that has one volume with a StorageClass's `parameters`. */
export async function withCluster(dir, sizeBytes, { parameters, ...options }, use) {
  const cluster = new Cluster(dir);
  try {
    await cluster.open(options);
    await cluster.createVolume(VOLUME, sizeBytes, parameters);
    return await use({ ...nbdTarget(cluster.uri(VOLUME)), dir }, cluster);
  } catch (error) {
    console.error(cluster.logs());
    throw error;
  } finally {
    await cluster.destroy();
  }
}

export const withFullVolume = (dir, sizeBytes, options, use) =>
  withCluster(dir, sizeBytes, options, async (target, cluster) => {
    await fill(target);
    await cluster.untilHealth(VOLUME, 'healthy');
    return use(target, cluster);
  });

/** A metric that must exist: a missing one would pass for zero. */
export async function requireMetric(cluster, process, name, labels) {
  const value = await cluster.metric(process, name, labels);
  if (value === undefined) throw new Error(`${process} does not export ${name}`);
  return value;
}
