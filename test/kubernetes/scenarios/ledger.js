// A StatefulSet that appends numbered records to its volume, each synced and read back past the page cache. It notes
// what it has done on its node's own disk, where that can be read whatever has become of the node or the API server.
import assert from 'node:assert/strict';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { BUSYBOX_IMAGE } from '../lab/images.js';
import { now, until } from '../lab/until.js';
import { claim } from './workloads.js';

const NOTES = '/var/log/ledger';

const SCRIPT = `
  set -o pipefail
  trap 'exit 0' TERM
  say() { read -r now _ </proc/uptime; echo "$now $*" >>/notes/$NAME; }
  fail() { say failed $n; exit 1; }
  count() { dd if=/data/ledger bs=1M iflag=direct status=none | awk '$0 + 0 != NR { exit } { n = NR } END { print n + 0 }'; }
  touch /data/ledger || fail
  n=$(count) || fail
  say started $n
  while :; do
    n=$((n + 1))
    printf '%4095d\\n' $n >/dev/shm/record
    dd if=/dev/shm/record of=/data/ledger bs=4k seek=$((n - 1)) oflag=direct conv=notrunc,fsync status=none || fail
    say wrote $n
    dd if=/data/ledger bs=4k skip=$((n - 1)) count=1 iflag=direct status=none | cmp - /dev/shm/record || fail
    if [ -e /notes/$NAME.count ]; then rm /notes/$NAME.count; say counted $(count); fi
    sleep 0.2
  done`;

export class Ledger {
  constructor(lab, name) {
    this.lab = lab;
    this.name = name;
    this.pod = `${name}-0`;
  }

  /** Starts it on the node `near`, or moves it there, and waits until it writes. It may later go anywhere. */
  async start(near) {
    const { name } = this;
    await this.stop();
    // The scheduler gives a new claim only to a node whose capacity has been published.
    await until(`the capacity of ${near}`, async () => {
      const { items } = await this.lab.get('csistoragecapacities', '--all-namespaces');
      return items.some(({ nodeTopology }) => Object.values(nodeTopology.matchLabels).includes(near));
    });
    const preference = { matchExpressions: [{ key: 'kubernetes.io/hostname', operator: 'In', values: [near] }] };
    const mounts = ['data', 'notes'].map((volume) => ({ name: volume, mountPath: `/${volume}` }));
    const env = [{ name: 'NAME', value: name }];
    const spec = {
      affinity: { nodeAffinity: { preferredDuringSchedulingIgnoredDuringExecution: [{ weight: 100, preference }] } },
      containers: [{ name: 'main', image: BUSYBOX_IMAGE, args: ['-c', SCRIPT], env, volumeMounts: mounts }],
      volumes: [
        { name: 'data', persistentVolumeClaim: { claimName: name } },
        { name: 'notes', hostPath: { path: NOTES, type: 'DirectoryOrCreate' } },
      ],
    };
    const labels = { ledger: name };
    await this.lab.apply(claim(name), {
      apiVersion: 'apps/v1',
      kind: 'StatefulSet',
      metadata: { name },
      spec: { serviceName: name, selector: { matchLabels: labels }, template: { metadata: { labels }, spec } },
    });
    await this.next('wrote', now(), ({ node }) => node.name === near);
    return this;
  }

  /** The notes of all nodes, oldest first. */
  notes() {
    return this.lab.nodes
      .flatMap((node) => {
        const file = node.path(`${NOTES}/${this.name}`);
        const lines = existsSync(file) ? readFileSync(file, 'utf8').split('\n').slice(0, -1) : [];
        return lines
          .map((line) => line.split(' '))
          .map(([at, what, n]) => ({ node, at: Number(at), what, n: Number(n) }));
      })
      .sort((a, b) => a.at - b.at);
  }

  /** Where it last started. */
  get node() {
    return this.notes().findLast(({ what }) => what === 'started')?.node;
  }

  /** Waits for a note made after `since` that passes `test`, and gives it. */
  next(what, since = now(), test = () => true) {
    const found = () => this.notes().find((note) => note.what === what && note.at > since && test(note)) ?? false;
    return until(`${this.name} to note "${what}"`, found, { seconds: 180, everyMs: 400 });
  }

  async progress() {
    return this.next('wrote', (await this.next('wrote')).at);
  }

  /** The longest time between two writes that ended after `since`, in seconds. */
  longestPause(since) {
    const times = this.notes().flatMap(({ what, at }) => (what === 'wrote' ? at : []));
    return times.reduce(
      (most, at, index) => (at > since && index > 0 ? Math.max(most, at - times[index - 1]) : most),
      0,
    );
  }

  get starts() {
    return this.notes().filter(({ what }) => what === 'started').length;
  }

  /** Throws if an acknowledged record was ever missing, if two nodes ever wrote, or if I/O failed for the pod in charge. */
  async verify() {
    const since = (await this.progress()).at;
    writeFileSync(this.node.path(`${NOTES}/${this.name}.count`), '');
    await this.next('counted', since);
    let [writer, acknowledged] = [undefined, 0];
    for (const { node, what, n, at } of this.notes()) {
      if (what === 'started') writer = node;
      const where = `${node.name} ${what} ${n} at ${at}`;
      if (what === 'failed') assert(node !== writer, `an I/O error: ${where}`);
      else if (what === 'wrote') assert(node === writer, `${where}, after ${writer.name} had taken over`);
      else assert(n >= acknowledged, `${where}, but ${acknowledged} were acknowledged`);
      if (what === 'wrote') acknowledged = n;
    }
  }

  /** Runs `disturb` while it writes, on the node `near` if that matters, and then verifies it. */
  async during(disturb, near) {
    if (!this.node || (near && this.node.name !== near)) await this.start(near ?? 'node-1');
    await disturb();
    await this.verify();
  }

  /** The same, and its container must not be restarted. Gives the longest pause. */
  async undisturbedBy(disturb, near) {
    let since, starts;
    await this.during(() => {
      [since, starts] = [now(), this.starts];
      return disturb();
    }, near);
    assert.equal(this.starts, starts, 'the pod was restarted');
    return Number(this.longestPause(since).toFixed(1));
  }

  /** Leaves its claim. */
  stop() {
    return this.lab.kubectl('delete', 'statefulset', this.name, '--ignore-not-found', '--cascade=foreground');
  }
}
