import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { stringify } from 'yaml';
import { joinCgroups } from './cgroups.js';
import { HUB, nodeAddress, podRange } from './network.js';
import { daemon, descendant, run } from './processes.js';
import { until } from './until.js';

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

  async boot() {
    const { lab, name, number, home } = this;
    configure(home, number);
    const unshare = ['unshare', '--net', '--mount', '--uts', '--ipc', '--pid', '--fork', '--mount-proc'];
    const command = lab.inside([...unshare, join(import.meta.dirname, 'node.sh'), home, name]);
    this.process = daemon(command, join(home, 'boot.log'), { ...lab.env, NODE_IP: nodeAddress(number) });
    this.pid = await until(`${name} to start`, () => descendant(this.process.pid, 2), { everyMs: 20 });
    joinCgroups(basename(lab.dir), name, this.pid);
    await this.wire();
    this.process.stdin.write('\n');
    await until(`containerd on ${name}`, () => this.run(['ctr', '--connect-timeout=1s', 'version']), { seconds: 60 });
    for (const archive of lab.archives) await this.run(['ctr', '--namespace=k8s.io', 'images', 'import', archive]);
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
      `address add ${nodeAddress(number)}/24 dev eth0`,
      'link set eth0 up',
      `route add default via ${HUB}`,
    ]);
    await forward(pid);
  }

  /** As a power cut would, except that the machine's page cache survives. Not for a node with a raw block volume. */
  async kill() {
    const exited = once(this.process, 'exit');
    process.kill(this.pid, 'SIGKILL');
    await exited;
  }
}

const inNetworkOf = (pid, command, input) => run(['nsenter', '--net', `--target=${pid}`, ...command], { input });
export const ip = (pid, commands) => inNetworkOf(pid, ['ip', '-batch', '-'], commands.join('\n'));
export const forward = (pid) => inNetworkOf(pid, ['sysctl', 'net.ipv4.ip_forward=1']);
