// Light users of other volumes, beside the one that is measured. They are fio's too: the clients share the cluster's
// cores, and one in Node would take more of them than a chunk server needs to serve it.
import { BLOCK, MiB } from '../../dist/base/geometry.js';
import { until } from '../cluster/harness.js';
import { fioJobs, nbdTarget, VERIFIED } from './fio.js';
import { requireMetric } from './systems/ashlar.js';

export const NEIGHBOUR_BYTES = 16 * MiB;
/** A volume takes a limited number of connections, so this many make all the requests of a single one. */
const CLIENTS_OF_ONE = 33;

export class Neighbours {
  #writes = 0;
  #seconds = 0;

  constructor(cluster, common, jobs) {
    this.cluster = cluster;
    this.common = common;
    this.jobs = jobs;
  }

  /** On `volumes` new volumes, they write `perSecond` blocks in all, at random moments, and read each back at once. */
  static async create(cluster, volumes, perSecond) {
    const names = Array.from({ length: volumes }, (_, n) => `other-${n}`);
    for (const name of names) await cluster.createVolume(name, NEIGHBOUR_BYTES);
    const clients = volumes > 1 ? names : Array(CLIENTS_OF_ONE).fill(names[0]);
    const size = Math.floor(NEIGHBOUR_BYTES / BLOCK / clients.length) * BLOCK;
    const jobs = clients.map((name, n) => ({ ...nbdTarget(cluster.uri(name)).job, offset: n * size, size }));
    // fio divides by the rate of reads, so they need one too. Without the random moments, all would come in step.
    const pace = { rate_iops: `1000,${perSecond / clients.length}`, rate_process: 'poisson', randrepeat: 0 };
    const work = { rw: 'randwrite', bs: BLOCK, ...VERIFIED, verify_backlog: 1, time_based: 1, runtime: 3600 };
    return new Neighbours(cluster, { ...work, ...pace, group_reporting: 1 }, jobs);
  }

  /** Their writes each second, over all the times that they have been at work. */
  get rate() {
    return this.#writes / this.#seconds;
  }

  /** Runs `work` while they are at theirs. It waits for the burst of first writes, which are not counted. */
  async beside(work) {
    const { cluster, common, jobs } = this;
    const written = () => requireMetric(cluster, 'chunk-0', 'ashlar_server_written_bytes_total');
    const enough = (await written()) + jobs.length * BLOCK;
    const running = fioJobs(common, jobs);
    const timedWork = async () => {
      await until('the other volumes are in use', async () => (await written()) >= enough);
      const began = performance.now();
      const result = await work();
      this.#seconds += (performance.now() - began) / 1000;
      return result;
    };
    const result = await timedWork().finally(() => running.child.kill('SIGINT'));
    const { error, read, write } = await running;
    if (error || read.total_ios < write.total_ios - jobs.length)
      throw new Error('a neighbour did not get its data back');
    this.#writes += write.total_ios - jobs.length;
    return result;
  }
}
