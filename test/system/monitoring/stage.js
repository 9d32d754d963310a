// A local cluster with TLS, the CSI controller, an attacher and the operator, all scraped by one Prometheus.
import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { loadProto } from '../../../dist/admin/grpc.js';
import { writeTlsDir } from '../../../dist/dev/certificates.js';
import { LOOPBACK, reserveFreePort } from '../../../dist/dev/ports.js';
import { filesOf, issue } from '../../../dist/tls/authority.js';
import { launch, sumOf, until } from '../../cluster/harness.js';
import { clientOf } from '../csi/driver.js';
import { start } from '../tools.js';
import { startOperator } from './operator.js';
import { startPrometheus } from './prometheus.js';
import { Viewer } from './viewer.js';

export const DAY_MS = 86_400_000;

export class Stage {
  /** The metrics address of each process, by name. */
  targets = {};
  #launched = [];
  /** What each process's metrics were when the window began. */
  #before = {};

  constructor(cluster) {
    this.cluster = cluster;
  }

  async open() {
    const { cluster, targets } = this;
    const path = (name) => join(cluster.dir, name);
    for (const { name, metricsUrl } of cluster.file.processes) targets[name] = new URL(metricsUrl).host;
    for (const name of ['csi', 'attacher', 'operator']) targets[name] = `${LOOPBACK}:${await reserveFreePort()}`;
    this.prometheus = await startPrometheus(path('prometheus'), targets);
    this.viewer = new Viewer(this.prometheus);

    const tlsDir = await this.certify('csi', { role: 'csi-controller', name: 'csi' }, 0, 365);
    const gateway = cluster.process('gateway-0').nbdSocket;
    const commands = {
      csi: ['csi', 'controller', '--endpoint', path('csi.sock'), '--admin', cluster.file.admin, '--tls-dir', tlsDir],
      attacher: ['attacher', '--socket', path('attacher.sock'), '--gateway-socket', gateway, '--dir', path('attacher')],
    };
    for (const [name, args] of Object.entries(commands))
      this.#launched.push(launch([...args, '--metrics-listen', targets[name]]));
    this.csi = clientOf(loadProto('csi.proto').csi.v1.Controller, path('csi.sock'));
    this.operator = await startOperator(targets.operator);
    await this.prometheus.scraped(Object.keys(targets), 0);
  }

  async close() {
    for (const { child } of this.#launched) child.kill('SIGKILL');
    await Promise.all([
      ...this.#launched.map(({ finished }) => finished),
      this.prometheus?.stop(),
      this.operator?.stop(),
    ]);
  }

  /** A process's metrics, or undefined if it is dead. */
  scrape(name) {
    return fetch(`http://${this.targets[name]}/metrics`).then(
      (response) => response.text(),
      () => undefined,
    );
  }

  /**
   * Starts the window over which rates are taken, with a sample from before whatever happens next. It starts right at a
   * sample of `timed`: Prometheus extrapolates back to the start only those buckets that were not empty, which skews a
   * quantile of few operations.
   */
  async beginWindow(timed = 'gateway-0') {
    await this.prometheus.scraped([timed], Date.now());
    const [{ value }] = await this.prometheus.query(`timestamp(up{instance="${timed}"})`);
    this.viewer.sinceMs = Math.round(1000 * value) - 1;
    const living = [];
    for (const name of Object.keys(this.targets)) if ((this.#before[name] = await this.scrape(name))) living.push(name);
    await this.prometheus.scraped(living, this.viewer.sinceMs);
  }

  /** For what the test cannot foretell: a function that asks the process itself what it has counted in the window. */
  counted(name, metric, labels) {
    return async () => sumOf(await this.scrape(name), metric, labels) - sumOf(this.#before[name], metric, labels);
  }

  /** Gives a process a certificate from the cluster's authority, and returns its directory. */
  async certify(name, identity, ageDays, lifetimeDays) {
    const root = dirname(this.cluster.file.tlsDir);
    const [certificate, key] = ['tls.crt', 'tls.key'].map((file) =>
      readFileSync(join(root, 'authority', file), 'utf8'),
    );
    const validity = { now: Date.now() - ageDays * DAY_MS, lifetimeMs: lifetimeDays * DAY_MS };
    writeTlsDir(join(root, name), filesOf(await issue({ certificate, key }, identity, validity), [certificate]));
    return join(root, name);
  }

  /** During `action`, each of a process's writes to disk takes `ms` longer. */
  async withSlowDisk(name, ms, action) {
    const calls = 'pwrite64,pwritev,io_submit,fdatasync';
    const flags = [`--trace=${calls}`, `--inject=${calls}:delay_exit=${1000 * ms}`, '--output=/dev/null'];
    const strace = start(['strace', '--follow-forks', ...flags, `--attach=${this.cluster.process(name).pid}`]);
    try {
      await until('strace has attached', () => strace.stderr() !== '');
      if (!strace.stderr().includes('attached')) throw new Error(strace.stderr());
      await action();
    } finally {
      strace.child.kill('SIGTERM');
      await strace.finished;
    }
  }
}
