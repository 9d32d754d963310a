import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { run } from '../system/tools.js';

const feed = (input, program, ...args) => execFileSync(program, args, { input, encoding: 'utf8' });

/**
 * Hosts in network namespaces of their own, joined only by the namespace of this process, which routes between them
 * and so can cut any pair. The namespaces have no names: they last as long as this process.
 */
export class Network {
  #hosts = 0;
  #cuts = new Set();
  #applied = Promise.resolve();

  constructor() {
    if (readFileSync('/proc/net/route', 'utf8').trim().includes('\n')) {
      throw new Error('the rig must run in an empty network namespace: use `npm run soak`');
    }
    writeFileSync('/proc/sys/net/ipv4/ip_forward', '1');
    const chain = 'chain forward { type filter hook forward priority 0; }';
    feed(`table ip soak { counter dropped {}; ${chain}; }`, 'nft', '-f', '-');
  }

  /** `enter` is the start of a command that runs on the host. */
  async addHost() {
    const index = this.#hosts++;
    const [router, address] = [1, 2].map((host) => `10.77.${index}.${host}`);
    const keeper = spawn('unshare', ['--net', 'cat'], { stdio: ['pipe', 'pipe', 'inherit'] });
    keeper.stdin.write('\n');
    await once(keeper.stdout, 'data');
    const enter = ['nsenter', `--net=/proc/${keeper.pid}/ns/net`];
    const up = (link, ip) => `addr add ${ip}/30 dev ${link}\nlink set ${link} up\nlink set lo up\n`;
    const link = `host${index}`;
    feed(`link add ${link} type veth peer name eth0 netns ${keeper.pid}\n${up(link, router)}`, 'ip', '-batch', '-');
    feed(`${up('eth0', address)}route add default via ${router}\n`, ...enter, 'ip', '-batch', '-');
    return { address, enter };
  }

  /** For each `[from, to]`, drops every packet from one list of addresses to the other, until the result is called. */
  async cut(directions) {
    for (const direction of directions) this.#cuts.add(direction);
    await this.#apply();
    return () => {
      for (const direction of directions) this.#cuts.delete(direction);
      return this.#apply();
    };
  }

  get droppedPackets() {
    return Number(/packets (\d+)/.exec(feed('', 'nft', 'list', 'counter', 'ip', 'soak', 'dropped'))[1]);
  }

  /** Replaces all the rules in one transaction. */
  #apply() {
    const rule = ([from, to]) =>
      `add rule ip soak forward ip saddr { ${from} } ip daddr { ${to} } counter name dropped drop`;
    const replace = () => run('nft', [['flush chain ip soak forward', ...[...this.#cuts].map(rule)].join('; ')]);
    return (this.#applied = this.#applied.then(replace));
  }
}
