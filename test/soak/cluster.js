import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, mkdirSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { connectAdmin } from '../../dist/admin/client.js';
import { ASHLAR, until } from '../cluster/harness.js';

const [DATA_PORT, ADMIN_PORT, METRICS_PORT] = [7000, 7001, 7002];
/** Short, so that the longest faults move the data of the volumes that have a server to spare. */
const REBUILD_AFTER = '3s';

/** Node N has the Nth process of each role, if there is one. */
export const MEMBERS = Object.entries({ manager: 3, 'chunk-server': 5, gateway: 2 }).flatMap(([role, count]) =>
  Array.from({ length: count }, (_, index) => ({ name: `${role}-${index}`, role, index, node: `node-${index}` })),
);

const preload = (name) => ['--import', new URL(`power/${name}.js`, import.meta.url).href];

/** One of Ashlar's processes on a host of its own, through all its restarts. */
class Member {
  #child;
  #exited;

  constructor(fields, { dir, fail }) {
    Object.assign(this, fields);
    this.fail = fail;
    this.logPath = join(dir, 'logs', `${this.name}.log`);
    if (this.role === 'gateway') this.socket = join(dir, `${this.name}.sock`);
    else mkdirSync((this.dataDir = join(dir, this.name)));
  }

  spawn() {
    const log = openSync(this.logPath, 'a');
    const child = spawn('setpriv', ['--pdeathsig', 'KILL', ...this.enter, process.execPath, ...this.args], {
      stdio: ['ignore', log, log],
      env: { ...process.env, SOAK_DATA_DIR: this.dataDir },
    });
    closeSync(log);
    this.#child = child;
    this.#exited = once(child, 'exit').then(([code, signal]) => {
      if (this.#child === child) this.fail(new Error(`${this.name} ended by itself with ${code ?? signal}`));
    });
  }

  /** Resolves once the process listens. It may need others to become ready. */
  async start() {
    this.spawn();
    await until(`${this.name} listens`, () => this.#get('healthz'));
  }

  async kill() {
    const child = this.#child;
    this.#child = undefined;
    child?.kill('SIGKILL');
    await this.#exited;
  }

  signal(name) {
    this.#child.kill(name);
  }

  async #get(path) {
    const response = await fetch(`http://${this.address}:${METRICS_PORT}/${path}`);
    await response.arrayBuffer();
    return response.ok;
  }
}

function flagsOf({ name, role, index, node, address, dataDir, socket }, managers) {
  const listen = ['--listen', `${address}:${DATA_PORT}`, '--data-dir', dataDir];
  if (role === 'gateway') return ['--node', node, '--managers', managers, '--socket', socket];
  if (role === 'chunk-server') return ['--name', name, '--node', node, '--managers', managers, ...listen];
  const admin = ['--admin-listen', `${address}:${ADMIN_PORT}`, '--rebuild-after', REBUILD_AFTER];
  return ['--id', String(index), '--peers', managers, ...listen, ...admin];
}

/** `fail` is told of a process that dies by itself. With `skipSyncs`, chunk servers stop syncing on SIGUSR2. */
export async function startCluster({ dir, network, fail, skipSyncs }) {
  const members = [];
  for (const fields of MEMBERS) members.push(new Member({ ...fields, ...(await network.addHost()) }, { dir, fail }));
  const ofRole = (role) => members.filter((member) => member.role === role);
  const managersAt = (port) => ofRole('manager').map(({ address }) => `${address}:${port}`);
  for (const member of members) {
    member.args = [
      ...(member.dataDir ? preload('record') : []),
      ...(skipSyncs && member.role === 'chunk-server' ? preload('skip-syncs') : []),
      ...[ASHLAR, member.role, ...flagsOf(member, managersAt(DATA_PORT).join())],
      ...['--metrics-listen', `${member.address}:${METRICS_PORT}`],
    ];
  }
  await Promise.all(members.map((member) => member.start()));

  const admin = connectAdmin(managersAt(ADMIN_PORT), { deadlineMs: 5000 });
  const glance = connectAdmin(managersAt(ADMIN_PORT), { deadlineMs: 300 });
  return {
    members,
    ofRole,
    admin,
    named: (name) => members.find((member) => member.name === name),
    /** Every process is known to be there, and every volume has all its copies. False if no manager says so promptly. */
    async isWhole() {
      const status = await glance.status().catch(() => undefined);
      return (
        status?.health === 'healthy' &&
        status.managers.every(({ inView }) => inView) &&
        status.servers.filter(({ state }) => state === 'up').length === ofRole('chunk-server').length &&
        status.gateways.filter(({ alive }) => alive).length === ofRole('gateway').length
      );
    },
  };
}
