// The CSI controller, a node plugin and an attacher as real processes on a local cluster. The tests play kubelet.
import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, realpathSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { credentials } from '@grpc/grpc-js';
import { afterAll, beforeAll, vi } from 'vitest';
import { loadProto } from '../../../dist/admin/grpc.js';
import { connectAttacher } from '../../../dist/attach/client.js';
import { parseMounts } from '../../../dist/csi/node/mounts.js';
import { reserveFreePort } from '../../../dist/dev/ports.js';
import { launch, startCluster, temporaryDir, until } from '../../cluster/harness.js';
import { removeEmptyLoop } from '../attacher.js';

/** The first that has no chunk server. */
const DISKLESS_NODE = 3;

export const eventually = (assertion) => vi.waitFor(assertion, { timeout: 60_000, interval: 100 });

export function mountsUnder(dir) {
  const prefix = `${realpathSync(dir)}/`;
  return [...parseMounts(readFileSync('/proc/self/mountinfo', 'utf8')).keys()].filter((path) =>
    path.startsWith(prefix),
  );
}

/** A service's methods as promises. Each call makes its own connection, as kubelet's do. */
export function clientOf(Service, socket) {
  const method =
    (name) =>
    async (request = {}) => {
      const client = new Service(`unix:${socket}`, credentials.createInsecure(), {
        'grpc.use_local_subchannel_pool': 1,
      });
      return promisify(client[name].bind(client))(request).finally(() => client.close());
    };
  return Object.fromEntries(Object.keys(Service.service).map((name) => [name, method(name)]));
}

class Driver {
  #processes = {};
  #metrics = {};
  #number;
  /** The devices of killed attachers. */
  #abandoned = [];

  /** `options` are the cluster's. With `first`, this is another node of that driver's cluster, and has no controller. */
  async open(options, first) {
    const dir = (this.dir = temporaryDir());
    // Kubelet's directory is behind a link, and its name needs escaping in the mount table.
    this.kubeletDir = join(dir, 'kubelet');
    for (const name of ['k0s kubelet', 'tools']) mkdirSync(join(dir, name));
    symlinkSync('k0s kubelet', this.kubeletDir);
    this.stateDir = join(dir, 'state');
    this.registrationDir = join(dir, 'plugins_registry');

    this.#number = first ? DISKLESS_NODE : 0;
    this.gateway = `gateway-${this.#number}`;
    this.nodeId = `node-${this.#number}`;
    this.cluster = first?.cluster ?? (await startCluster(options));
    this.admin = this.cluster.admin;
    const known = async () => (await this.admin.status()).gateways.some(({ node }) => node === this.nodeId);
    await until('the gateway is known', known);
    const { Controller, Identity, Node } = loadProto('csi.proto').csi.v1;
    this.controller = first?.controller ?? clientOf(Controller, this.socket('controller'));
    this.node = clientOf(Node, this.socket('node'));
    this.identity = (role) => clientOf(Identity, this.socket(role));
    this.attacher = connectAttacher(this.socket('attacher'));
    await this.start('attacher');
    await Promise.all([first ?? this.start('controller'), this.start('node')]);
  }

  socket(role) {
    return join(this.dir, `${role}.sock`);
  }

  args(role) {
    const endpoint = this.socket(role);
    if (role === 'attacher') {
      const gateway = this.cluster.process(this.gateway).nbdSocket;
      return ['attacher', '--socket', endpoint, '--gateway-socket', gateway, '--dir', join(this.dir, 'attacher')];
    }
    const common = ['csi', role, '--endpoint', endpoint, '--admin', this.cluster.file.admin.join(',')];
    if (role === 'controller') return common;
    return [
      ...[...common, '--node', this.nodeId, '--attacher-socket', this.socket('attacher'), '--state-dir', this.stateDir],
      ...['--registration-dir', this.registrationDir, '--kubelet-endpoint', '/host/csi.sock'],
    ];
  }

  async start(role) {
    this.#metrics[role] ??= `127.0.0.1:${await reserveFreePort()}`;
    const PATH = `${join(this.dir, 'tools')}:${process.env.PATH}`;
    const args = [...this.args(role), '--metrics-listen', this.#metrics[role]];
    this.#processes[role] = launch(args, { PATH, ASHLAR_LOG: 'debug' });
    const ready = async () =>
      role === 'attacher' ? this.attacher.list() : (await this.identity(role).Probe()).ready.value;
    await until(`the ${role} is ready`, ready).catch((cause) => {
      throw new Error(`${cause.message}: ${this.log(role)}`, { cause });
    });
  }

  /** Resolves to its exit code. */
  async stop(role, signal) {
    const { child, finished } = this.#processes[role];
    if (role === 'attacher') this.#abandoned.push(...(await this.attacher.list().catch(() => [])));
    child.kill(signal);
    return (await finished).code;
  }

  /** Kills a process, and starts it again after `meanwhile`. */
  async restart(role, meanwhile) {
    await this.stop(role, 'SIGKILL');
    try {
      await meanwhile?.();
    } finally {
      await this.start(role);
    }
  }

  log(role) {
    return this.#processes[role].output.stderr;
  }

  async get(role, path) {
    const response = await fetch(`http://${this.#metrics[role]}${path}`);
    return { status: response.status, text: await response.text() };
  }

  /** During `action`, the plugins run a shell script in place of a program. */
  async withTool(name, script, action) {
    const path = join(this.dir, 'tools', name);
    writeFileSync(path, `#!/bin/sh\n${script}\n`, { mode: 0o755 });
    return action().finally(() => rmSync(path));
  }

  /** Also clears away what a failed test left. */
  async close() {
    try {
      for (const path of mountsUnder(this.dir).reverse()) execFileSync('umount', ['--lazy', '--no-canonicalize', path]);
      for (const { device } of await this.attacher.list()) {
        const views = execFileSync('losetup', ['--noheadings', '-O', 'NAME', '-j', device], { encoding: 'utf8' });
        for (const view of views.split('\n').filter(Boolean)) execFileSync('losetup', ['--detach', view]);
      }
    } finally {
      await Promise.all(Object.keys(this.#processes).map((role) => this.stop(role, 'SIGKILL')));
      if (this.#number === 0) await this.cluster?.destroy();
      for (const { device } of this.#abandoned) await removeEmptyLoop(device);
    }
    rmSync(this.dir, { recursive: true });
  }
}

/** One driver for all the tests of a file. */
export function useDriver(options) {
  const driver = new Driver();
  beforeAll(() => driver.open(options));
  afterAll(() => driver.close());
  return driver;
}

/** As `useDriver`, with a plugin and an attacher on a second node, which stores nothing. */
export function useTwoNodes() {
  const [first, second] = [useDriver({ gateways: DISKLESS_NODE + 1 }), new Driver()];
  beforeAll(() => second.open(undefined, first));
  afterAll(() => second.close());
  return [first, second];
}
