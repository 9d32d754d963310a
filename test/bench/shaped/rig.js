// A cluster whose processes each have a network namespace, and a link that can be slowed.
import { execFileSync } from 'node:child_process';
import { mkdirSync, openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { connectAdmin } from '../../../dist/admin/client.js';
import { parseSettings } from '../../../dist/admin/spec.js';
import { connectNbd } from '../../../dist/nbd/client.js';
import { ASHLAR, until } from '../../cluster/harness.js';
import { Network } from '../../soak/network.js';
import { serve } from '../programs.js';

const [DATA_PORT, ADMIN_PORT] = [7000, 7001];
/** A network card's usual thousand packets. A short queue would measure how TCP recovers from loss instead. */
const QUEUE = '1500kb';

function runOn(enter, ...command) {
  const [program, ...args] = [...enter, ...command];
  execFileSync(program, args);
}

/** One manager, and one gateway on a node that has no chunk server. */
export class Rig {
  servers = [];
  /** The volumes that did not stay healthy. */
  harmed = [];
  #network = new Network();
  #hosts = 0;
  #volumes = 0;

  constructor(dir, linkBits) {
    Object.assign(this, { dir, linkBits, socket: join(dir, 'gateway.sock') });
  }

  async open() {
    const manager = await this.#addHost();
    const [listen, admin] = [DATA_PORT, ADMIN_PORT].map((port) => `${manager.address}:${port}`);
    this.#start(manager, 'manager', { id: 0, peers: listen, listen, 'admin-listen': admin }, true);
    this.managers = listen;
    this.admin = connectAdmin([admin]);
    this.gateway = await this.#addHost();
    this.#start(this.gateway, 'gateway', { node: 'client', managers: listen, socket: this.socket });
    return this;
  }

  async growTo(count) {
    while (this.servers.length < count) {
      const host = await this.#addHost();
      const name = `chunk-${this.servers.push(host) - 1}`;
      const flags = { name, node: name, managers: this.managers, listen: `${host.address}:${DATA_PORT}` };
      this.#start(host, 'chunk-server', flags, true);
    }
    await until(`${count} servers and the gateway are up`, async () => {
      const { servers, gateways } = await this.admin.status();
      return servers.filter(({ state }) => state === 'up').length === count && gateways.some(({ alive }) => alive);
    });
  }

  /** Limits what each host sends, and what it receives, to the link's rate. Returns what lifts the limits. */
  shape(hosts) {
    const ends = hosts.flatMap(({ enter, link }) => [
      { enter, device: 'eth0' },
      { enter: [], device: link },
    ]);
    const tc = (verb, ...queue) => {
      for (const { enter, device } of ends) runOn(enter, 'tc', 'qdisc', verb, 'dev', device, 'root', ...queue);
    };
    tc('add', 'tbf', 'rate', `${this.linkBits}bit`, 'burst', '32kb', 'limit', QUEUE);
    return () => tc('del');
  }

  /** The bytes that have crossed the host's link so far, headers included. */
  traffic({ link }) {
    const line = readFileSync('/proc/net/dev', 'utf8')
      .split('\n')
      .find((text) => text.trimStart().startsWith(`${link}:`));
    const counters = line.split(':')[1].trim().split(/ +/).map(Number);
    return { sent: counters[0], received: counters[8] };
  }

  /** Runs `use` on a client of a new volume, which should stay healthy: a slow link is no fault. */
  async withVolume(sizeBytes, parameters, use) {
    const name = `bench-${this.#volumes++}`;
    await this.admin.createVolume({ name, sizeBytes, ...parseSettings(parameters) });
    const client = await connectNbd(this.socket, name);
    const result = await use(client);
    const { health } = await this.admin.getVolume(name);
    if (health !== 'healthy') this.harmed.push({ ...parameters, health });
    await client.close();
    await this.admin.deleteVolume(name);
    return result;
  }

  async #addHost() {
    const link = `host${this.#hosts++}`;
    const host = await this.#network.addHost();
    // Linux's default, whatever this machine's is, so that figures from different machines compare.
    const router = host.address.replace(/2$/, '1');
    runOn(host.enter, 'ip', 'route', 'change', 'default', 'via', router, 'congctl', 'cubic');
    return { ...host, link };
  }

  #start({ enter, link }, role, flags, hasData = false) {
    const path = join(this.dir, `${role}-${link}`);
    if (hasData) mkdirSync(path);
    const all = Object.entries({ ...flags, ...(hasData && { 'data-dir': path }) });
    const args = [ASHLAR, role, ...all.map(([name, value]) => `--${name}=${value}`)];
    const log = openSync(`${path}.log`, 'a');
    serve('setpriv', ['--pdeathsig', 'KILL', ...enter, process.execPath, ...args], { stdio: ['ignore', log, log] });
  }
}
