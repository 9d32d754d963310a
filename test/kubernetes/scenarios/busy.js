import { expect } from 'vitest';
import { until } from '../lab/until.js';
import { claim, outputOf, pod } from './workloads.js';

/** Syncs a new file and reads it back past the page cache, over and over, and at the end checks them all again. */
const CHURN = `
  round=0
  until [ -e /dev/shm/stop ]; do
    round=$((round + 1))
    head -c 65536 /dev/urandom >/dev/shm/block
    dd if=/dev/shm/block of=/busy/$round bs=64k oflag=direct conv=fsync status=none
    dd if=/busy/$round bs=64k iflag=direct status=none | cmp - /dev/shm/block
    sha256sum /busy/$round >>/dev/shm/sums
    echo $round
    sleep 0.1
  done
  while read -r sum file; do
    [ "$(dd if=$file bs=64k iflag=direct status=none | sha256sum)" = "$sum  -" ]
  done </dev/shm/sums
  echo verified $round`;

/** Runs `disturb` while a pod on node-1, not root, writes and verifies. It is given a way to wait for more writes. */
export async function whileWriting(lab, disturb) {
  const round = async () => Number(await lab.kubectl('logs', 'busy', '--tail=1'));
  async function progress() {
    const from = await until('the pod to start', round);
    await until('more writes', async () => (await round()) > from + 3);
  }
  const securityContext = { runAsUser: 1000, runAsGroup: 1000, fsGroup: 1000 };
  await lab.apply(claim('busy'), pod('busy', 'node-1', CHURN, { mounts: ['busy'], securityContext }));
  await progress();
  await disturb(progress);
  await progress();

  await lab.kubectl('exec', 'busy', '--', 'touch', '/dev/shm/stop');
  expect((await outputOf(lab, 'busy')).at(-1)).toMatch(/^verified \d+$/);
  const { volumeName } = (await lab.get('persistentvolumeclaim/busy')).spec;
  await lab.kubectl('delete', 'persistentvolumeclaim/busy');
  await lab.kubectl('wait', '--for=delete', `persistentvolume/${volumeName}`, '--timeout=180s');
}
