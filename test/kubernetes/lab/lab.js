import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { startControlPlane, startProgram } from './control-plane.js';
import { buildImages } from './images.js';
import { releaseLoopDevices } from './loop-devices.js';
import { HUB } from './network.js';
import { forward, ip, Node } from './node.js';
import { run } from './processes.js';
import { kubeTools } from './tools.js';
import { until } from './until.js';

/**
 * A real Kubernetes cluster on this machine, with Ashlar's image loaded, no registry and no way out to any network.
 * It comes down on `stop`, or by itself when the process that started it dies.
 */
export class Lab {
  nodes = [];
  kubeletDir = '/var/lib/kubelet';
  /** The control plane's programs, by name: the command and the process id of each. */
  programs = {};
  /** Those seen before a node was killed, which the warden could no longer trace to this lab. */
  loopDevices = [];

  async start(nodeCount) {
    const tools = await kubeTools();
    this.dir = mkdtempSync(join(tmpdir(), 'ashlar-lab-'));
    // Nothing of the user's is inherited: no kubeconfig, no Helm state, no proxy.
    this.env = { PATH: `${tools}:/usr/sbin:/usr/bin`, HOME: this.dir, KUBECONFIG: join(this.dir, 'kubeconfig') };
    const script = join(import.meta.dirname, 'warden.js');
    this.warden = spawn(process.execPath, [script, this.dir], { detached: true, stdio: ['pipe', 'pipe', 'inherit'] });
    this.ended = once(this.warden, 'exit');
    this.pid = Number(String(await Promise.race([once(this.warden.stdout, 'data'), this.ended.then(() => '')])));
    if (!this.pid) throw new Error('cannot create namespaces: the lab needs root');

    const hub = ['link add hub address 02:00:00:00:00:01 type bridge', `address add ${HUB}/24 dev hub`];
    await ip(this.pid, ['link set lo up', ...hub, 'link set hub up']);
    await forward(this.pid);
    this.archives = await buildImages(join(this.dir, 'images'), tools);
    await startControlPlane(this);
    await Promise.all(Array.from({ length: nodeCount }, () => this.addNode()));
    await until('the default service account', () => this.kubectl('get', 'serviceaccount/default'));
  }

  async stop() {
    if (!this.warden) return;
    this.warden.stdin.end();
    const [code] = await this.ended;
    await releaseLoopDevices(this.loopDevices);
    if (code !== 0) throw new Error(`the lab in ${this.dir} did not come down cleanly`);
  }

  async addNode() {
    const node = new Node(this, this.nodes.length + 1);
    this.nodes.push(node);
    await node.boot();
    await until(`${node.name} to be ready`, () => this.kubectl('wait', '--for=condition=Ready', `node/${node.name}`));
    return node;
  }

  node(name) {
    return this.nodes.find((node) => node.name === name);
  }

  /** Runs `meanwhile` with the API server killed, and starts it again. */
  async withoutApiServer(meanwhile) {
    const { command, pid } = this.programs['kube-apiserver'];
    process.kill(pid, 'SIGKILL');
    try {
      await meanwhile();
    } finally {
      await startProgram(this, command);
      await until('the API server', () => this.kubectl('get', '--raw=/readyz'));
    }
  }

  /** `command`, changed to run among the lab's processes and on its network. */
  inside(command) {
    return ['nsenter', '--net', '--pid', `--target=${this.pid}`, ...command];
  }

  run(command, input) {
    return run(this.inside(command), { env: this.env, input });
  }

  kubectl(...args) {
    return this.run(['kubectl', ...args]);
  }

  helm(...args) {
    return this.run(['helm', ...args]);
  }

  async get(...args) {
    return JSON.parse(await this.kubectl('get', ...args, '--output=json'));
  }

  apply(...items) {
    return this.run(['kubectl', 'apply', '--filename=-'], JSON.stringify({ apiVersion: 'v1', kind: 'List', items }));
  }
}
