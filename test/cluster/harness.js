// A local cluster of real processes, driven as a user drives it: through `ashlar`, cluster.json and NBD.
// It needs no test runner, so the benchmark uses it too.
import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { connectAdmin } from '../../dist/admin/client.js';
import { parseSettings } from '../../dist/admin/spec.js';
import { connectNbd } from '../../dist/nbd/client.js';
import { openCredentials } from '../../dist/tls/directory.js';

export const ASHLAR = join(import.meta.dirname, '../../bin/ashlar.js');
const DIE_WITH_PARENT = new URL('../../dist/dev/die-with-parent.js', import.meta.url).href;

/** With `ASHLAR_TEST_TLS=1` every cluster uses TLS, whatever the test or benchmark. */
const DEFAULT_OPTIONS = process.env.ASHLAR_TEST_TLS ? { tls: true } : {};
export const UNLOGGED = { debug() {}, info() {}, warn() {}, error() {} };

export const temporaryDir = () => mkdtempSync(join(tmpdir(), 'ashlar-'));

/** Polls until `condition` gives something truthy, and returns that. A throw counts as "not yet". */
export async function until(what, condition, timeoutMs = 60_000) {
  const deadline = performance.now() + timeoutMs;
  for (let cause; ; await sleep(50)) {
    try {
      const result = await condition();
      if (result) return result;
    } catch (error) {
      cause = error;
    }
    if (performance.now() > deadline) throw new Error(`gave up waiting until ${what}`, { cause });
  }
}

/** An environment that names no cluster. Its home does not exist, so the user's kubeconfig is out of reach. */
export function isolated(env = {}) {
  const HOME = join(tmpdir(), `ashlar-no-home-${randomUUID()}`);
  const unset = { ASHLAR_CLUSTER: '', ASHLAR_ADMIN: '', ASHLAR_TLS_DIR: '', NO_COLOR: '' };
  return { ...process.env, ...unset, HOME, KUBECONFIG: join(HOME, 'kubeconfig'), ASHLAR_DEV_PID: process.pid, ...env };
}

/** Starts `ashlar ARGS`, which dies with this process. `finished` gives its `code`, `stdout` and `stderr`. */
export function launch(args, env = {}, { stdin = 'ignore', program = ASHLAR } = {}) {
  const child = spawn(process.execPath, ['--import', DIE_WITH_PARENT, program, ...args.map(String)], {
    stdio: [stdin, 'pipe', 'pipe'],
    env: isolated(env),
  });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) child[name].setEncoding('utf8').on('data', (text) => (output[name] += text));
  return { child, output, finished: once(child, 'close').then(([code]) => ({ code, ...output })) };
}

/** Runs `ashlar ARGS` to its end, whatever its exit code. */
export const ashlar = (...args) => launch(args).finished;

/** A zombie counts as dead once its last thread has gone: it holds no port, lock or file. */
export function isRunning(pid) {
  try {
    return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8')) || readdirSync(`/proc/${pid}/task`).length > 1;
  } catch {
    return false;
  }
}

const flagsOf = (options) =>
  Object.entries(options).flatMap(([name, value]) => {
    const flag = `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
    return value === true ? [flag] : [flag, value];
  });

/** The sum of a scrape's series of that name which have the given labels, or undefined if there is none. */
export function sumOf(text, name, labels = {}) {
  const wanted = Object.entries(labels).map(([label, value]) => `${label}="${value}"`);
  const values = text
    .split('\n')
    .filter((line) => line.split(/[{ ]/, 1)[0] === name && wanted.every((label) => line.includes(label)))
    .map((line) => Number(line.split(' ').at(-1)));
  return values.length ? values.reduce((a, b) => a + b) : undefined;
}

export class Cluster {
  /** The running `ashlar dev`, from `launch`. */
  dev;
  /** A client of the managers, for polling without the cost of a process. */
  admin;
  /** The credentials of `admin`, if the cluster uses TLS. */
  tls;

  constructor(dir) {
    this.dir = dir;
  }

  /** Runs `ashlar dev`, with flags such as `{ chunkServers: 4, rebuildAfter: '2s', tls: true }`, until it is ready. */
  async open(options = {}) {
    const flags = flagsOf({ ...DEFAULT_OPTIONS, ...options });
    const { child, output, finished } = (this.dev = launch(['dev', '--dir', this.dir, '--json', ...flags]));
    await Promise.race([once(child.stdout, 'data'), finished]);
    if (!output.stdout) throw new Error(`ashlar dev failed: ${output.stderr}\n${this.logs()}`);
    this.admin?.close();
    this.tls?.close();
    const { admin, tlsDir } = this.file;
    this.tls = tlsDir && openCredentials(tlsDir, UNLOGGED);
    this.admin = connectAdmin(admin, { tls: this.tls });
    return this;
  }

  /** Stops it as Ctrl-C does, and keeps the data. */
  close() {
    this.admin?.close();
    this.tls?.close();
    this.dev?.child.kill('SIGINT');
    return this.dev?.finished;
  }

  /** `kill -9` of every process. */
  async crash() {
    const pids = this.file.processes.flatMap(({ pid }) => pid ?? []);
    for (const pid of pids) process.kill(pid, 'SIGKILL');
    this.dev.child.kill('SIGKILL');
    await this.dev.finished;
    await until('every process is dead', () => !pids.some(isRunning));
  }

  /** Stops it and deletes its directory. */
  async destroy() {
    await this.close();
    rmSync(this.dir, { recursive: true, force: true });
  }

  get file() {
    return JSON.parse(readFileSync(join(this.dir, 'cluster.json'), 'utf8'));
  }

  /** A process's entry in cluster.json. */
  process(name) {
    return this.file.processes.find((entry) => entry.name === name);
  }

  /** Runs a command on this cluster, whatever its exit code. */
  run(...args) {
    return launch(args, { ASHLAR_CLUSTER: this.dir }).finished;
  }

  /** Runs a command that must succeed, and returns its JSON. */
  async json(...args) {
    const { code, stdout, stderr } = await this.run(...args, '--json');
    if (code !== 0) throw new Error(`ashlar ${args.join(' ')} exited with ${code}: ${stderr}`);
    return JSON.parse(stdout);
  }

  kill(...names) {
    return Promise.all(names.map((name) => this.json('dev', 'kill', name)));
  }

  start(...names) {
    return Promise.all(names.map((name) => this.json('dev', 'start', name)));
  }

  freeze(name) {
    process.kill(this.process(name).pid, 'SIGSTOP');
  }

  thaw(name) {
    process.kill(this.process(name).pid, 'SIGCONT');
  }

  /** `parameters` are a StorageClass's. */
  createVolume(name, sizeBytes, parameters = {}, shared = false) {
    return this.admin.createVolume({ name, sizeBytes, ...parseSettings(parameters, shared) });
  }

  uri(volume, gateway = 'gateway-0') {
    return `nbd+unix:///${volume}?socket=${this.process(gateway).nbdSocket}`;
  }

  /** An NBD client of the volume. */
  connect(volume, gateway = 'gateway-0') {
    return connectNbd(this.process(gateway).nbdSocket, volume);
  }

  untilHealth(volume, health, timeoutMs) {
    const reached = async () => (await this.admin.getVolume(volume)).health === health;
    return until(`${volume} is ${health}`, reached, timeoutMs);
  }

  /** `sumOf` a process's metrics. */
  async metric(processName, name, labels = {}) {
    return sumOf(await (await fetch(this.process(processName).metricsUrl)).text(), name, labels);
  }

  /** The end of every process's log, to explain a failure. */
  logs(lines = 20) {
    const dir = join(this.dir, 'logs');
    const tail = (name) => readFileSync(join(dir, name), 'utf8').trimEnd().split('\n').slice(-lines).join('\n');
    return (existsSync(dir) ? readdirSync(dir) : []).map((name) => `--- ${name}\n${tail(name)}`).join('\n');
  }
}

/** A new cluster in a temporary directory. The caller must `destroy` it. */
export async function startCluster(options) {
  const cluster = new Cluster(temporaryDir());
  try {
    return await cluster.open(options);
  } catch (error) {
    await cluster.destroy();
    throw error;
  }
}
