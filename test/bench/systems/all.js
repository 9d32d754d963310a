import { withCluster } from './ashlar.js';
import { withCeph } from './ceph.js';
import { withNbdkit } from './nbdkit.js';

/**
 * Each runs a function on a new volume. Beside what fio needs, its target has the `dir` of the data and, if the system
 * has caches of its own, `dropCaches`.
 */
export const SYSTEMS = {
  ashlar: (dir, sizeBytes, use) => withCluster(dir, sizeBytes, {}, use),
  'ashlar-tls': (dir, sizeBytes, use) => withCluster(dir, sizeBytes, { tls: true }, use),
  ceph: withCeph,
  nbdkit: withNbdkit,
};
