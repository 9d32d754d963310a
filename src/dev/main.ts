import { existsSync, mkdirSync, readdirSync, rmdirSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { AshlarError, messageOf } from '../base/errors.js';
import { openDisk } from '../store/file-disk.js';
import { CLUSTER_FILE, type ClusterFile } from './cluster-file.js';
import { serveControl } from './control.js';
import { makeSocketDir, writeJson } from './files.js';
import { layOut } from './members.js';
import { Plan, type Settings } from './plan.js';
import { Supervisor } from './supervisor.js';

export interface DevObserver {
  ready(cluster: ClusterFile): void;
  /** A process started, stopped or failed, or something else that the user should know. */
  event(message: string): void;
}

/** Creates the directory if need be, and holds it until this process exits. */
async function lock(dir: string): Promise<void> {
  try {
    mkdirSync(dir, { recursive: true });
    await openDisk(dir);
  } catch (error) {
    throw error instanceof AshlarError && error.code === 'in-use'
      ? new AshlarError('in-use', `${dir} is in use by another \`ashlar dev\`: stop that one, or choose another --dir`)
      : new AshlarError('invalid', `cannot keep a cluster in ${dir}: ${messageOf(error)}`);
  }
}

const interrupted = (): Promise<void> =>
  new Promise((resolve) => ['SIGINT', 'SIGTERM', 'SIGHUP'].forEach((signal) => process.on(signal, resolve)));

/** Runs the local cluster in `directory` until a signal stops it. */
export async function runDev(directory: string, settings: Partial<Settings>, observer: DevObserver): Promise<void> {
  const dir = resolve(directory);
  await lock(dir);
  const clusterFile = join(dir, CLUSTER_FILE);
  rmSync(clusterFile, { force: true });

  const plan = new Plan(dir, settings);
  for (let n = plan.settings.chunkServers; n < (plan.previous?.chunkServers ?? 0); n++) {
    observer.event(`chunk-${n} is left out: its data is kept, and the cluster will see it as down`);
  }
  const [sockets, logs] = [makeSocketDir(dir), join(dir, 'logs')];
  mkdirSync(logs, { recursive: true });
  const certificates = plan.settings.tls
    ? await (await import('./certificates.js')).Certificates.open(join(dir, 'tls'), (text) => observer.event(text))
    : undefined;
  const tlsDir = await certificates?.provide('admin', { role: 'admin', name: 'local' });
  const { members, admin } = await layOut(plan, sockets, logs, certificates);
  plan.save();

  let ready = false;
  const describe = (): ClusterFile => ({ pid: process.pid, admin, tlsDir, processes: supervisor.entries() });
  const supervisor = new Supervisor(members, (event) => {
    if (!ready) return;
    writeJson(clusterFile, describe());
    observer.event(event);
  });
  const stop = interrupted();
  try {
    const problems = await Promise.race([supervisor.startAll(!plan.previous), stop]);
    if (!problems) return;
    await serveControl(dir, (verb, name) => supervisor[verb](name));
    ready = true;
    writeJson(clusterFile, describe());
    observer.ready(describe());
    for (const problem of problems) observer.event(problem);
    await stop;
  } finally {
    ready = false;
    rmSync(clusterFile, { force: true });
    await supervisor.stop();
    tidy(sockets);
  }
}

/** An attacher's socket stays: its devices pause until the cluster is reopened. */
function tidy(sockets: string): void {
  if (!existsSync(sockets)) return;
  for (const name of readdirSync(sockets)) if (!name.startsWith('attacher')) rmSync(join(sockets, name));
  if (readdirSync(sockets).length === 0) rmdirSync(sockets);
}
