import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { stringify } from 'yaml';
import { joinCgroups } from './cgroups.js';
import { loopDevicesOf } from './loop-devices.js';
import { HUB, nodeAddress, podRange } from './network.js';
import { daemon, descendant, run } from './processes.js';
import { now, until } from './until.js';

export const PAUSE_IMAGE = 'localhost/pause:lab';

function configure(home, number) {
  const ipam = { type: 'host-local', dataDir: '/run/ipam', subnet: podRange(number), routes: [{ dst: '0.0.0.0/0' }] };
  const files = {
    'cni/pods.conflist': JSON.stringify({ cniVersion: '0.4.0', name: 'pods', plugins: [{ type: 'ptp', ipam }] }),
    'resolv.conf': `nameserver ${HUB}\n`,
    'containerd.toml': [
      'version = 2',
      '[plugins."io.containerd.grpc.v1.cri"]',
      `sandbox_image = "${PAUSE_IMAGE}"`,
      'restrict_oom_score_adj = true',
      'disable_apparmor = true',
      `cni = { bin_dir = "/usr/lib/cni", conf_dir = ${JSON.stringify(join(home, 'cni'))} }`,
    ].join('\n'),
    'kubelet.yaml': stringify({
      apiVersion: 'kubelet.config.k8s.io/v1beta1',
      kind: 'KubeletConfiguration',
      authentication: { anonymous: { enabled: true }, webhook: { enabled: false } },
      authorization: { mode: 'AlwaysAllow' },
      clusterDNS: [HUB],
      clusterDomain: 'cluster.local',
      resolvConf: join(home, 'resolv.conf'),
      volumePluginDir: '/run/flexvolume',
      failCgroupV1: false,
      failSwapOn: false,
      oomScoreAdj: 0,
      // The disk is the machine's, and how full it is has nothing to do with the lab.
      evictionHard: { 'memory.available': '100Mi' },
      imageGCHighThresholdPercent: 100,
    }),
  };
  mkdirSync(join(home, 'cni'), { recursive: true });
  for (const [name, text] of Object.entries(files)) writeFileSync(join(home, name), text);
}

/** A set of namespaces with its own containerd, kubelet and kube-proxy. */
export class Node {
  aliases = {};

  constructor(lab, number) {
    this.lab = lab;
    this.number = number;
    this.name = `node-${number}`;
    this.home = join(lab.dir, this.name);
  }

  /** A path under /var/lib on the node, as the machine sees it. */
  path(path) {
    return join(this.home, 'disk', path);
  }

  run(command) {
    return run(['nsenter', '--all', `--target=${this.pid}`, ...command], { env: this.lab.env });
  }

  /** Gives an image a second name, which it keeps through a restart. */
  tag(image, name) {
    this.aliases[name] = image;
    return this.run(['ctr', '--namespace=k8s.io', 'images', 'tag', '--force', image, name]);
  }

  async boot() {
    const { lab, name, number, home } = this;
    configure(home, number);
    const unshare = ['unshare', '--net', '--mount', '--uts', '--ipc', '--pid', '--fork', '--mount-proc'];
    const command = lab.inside([...unshare, join(import.meta.dirname, 'node.sh'), home, name]);
    this.process = daemon(command, join(home, 'boot.log'), {
      ...lab.env,
      NODE_IP: nodeAddress(number),
      KUBELET_DIR: lab.kubeletDir,
    });
    this.pid = await until(`${name} to start`, () => descendant(this.process.pid, 2), { everyMs: 20 });
    joinCgroups(basename(lab.dir), name, this.pid);
    await this.wire();
    this.process.stdin.write('\n');
    await until(`containerd on ${name}`, () => this.run(['ctr', '--connect-timeout=1s', 'version']), { seconds: 60 });
    for (const archive of lab.archives) await this.run(['ctr', '--namespace=k8s.io', 'images', 'import', archive]);
    for (const [name, image] of Object.entries(this.aliases)) await this.tag(image, name);
    this.process.stdin.end('\n');
  }

  /** Every node hangs off the hub's bridge, and the hub routes between their pods. */
  async wire() {
    const { lab, name, number, pid } = this;
    await ip(lab.pid, [
      `link add ${name} type veth peer eth0 netns ${pid}`,
      `link set ${name} master hub up`,
      `route replace ${podRange(number)} via ${nodeAddress(number)}`,
    ]);
    await ip(pid, [
      'link set lo up',
      // A machine keeps its hardware address when it restarts, and its neighbours remember that.
      `link set eth0 address 02:00:00:00:01:${String(number).padStart(2, '0')}`,
      `address add ${nodeAddress(number)}/24 dev eth0`,
      'link set eth0 up',
      `route add default via ${HUB}`,
    ]);
    await forward(pid);
  }

  get running() {
    return existsSync(`/proc/${this.pid}`);
  }

  /**
   * As a power cut would, except that the machine's page cache survives. Gives the time of the cut. Not for a node with
   * a raw block volume.
   */
  async kill() {
    this.lab.loopDevices.push(...loopDevicesOf(this.lab.dir));
    const at = now();
    process.kill(this.pid, 'SIGKILL');
    await until(`${this.name} to end`, () => !this.running, { everyMs: 50 });
    // The kernel would remove the link too, but in its own time.
    await ip(this.lab.pid, [`link delete ${this.name}`]).catch(() => {});
    return at;
  }

  /** Pulls or plugs its network cable. */
  setLink(state) {
    return ip(this.lab.pid, [`link set ${this.name} ${state === 'up' ? 'master hub' : 'nomaster'}`]);
  }
}

const inNetworkOf = (pid, command, input) => run(['nsenter', '--net', `--target=${pid}`, ...command], { input });
export const ip = (pid, commands) => inNetworkOf(pid, ['ip', '-batch', '-'], commands.join('\n'));
export const forward = (pid) => inNetworkOf(pid, ['sysctl', 'net.ipv4.ip_forward=1']);
