import { expect, test } from 'vitest';
import { until } from '../lab/until.js';
import { component } from './ashlar.js';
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

export function restarts(lab, ashlar) {
  const round = async () => Number(await lab.kubectl('logs', 'busy', '--tail=1'));
  async function expectProgress() {
    const from = await until('the pod to start', round);
    await until('more writes', async () => (await round()) > from + 3);
  }

  test('a pod that is not root keeps writing while the gateway, CSI and operator pods are killed', async () => {
    const securityContext = { runAsUser: 1000, runAsGroup: 1000, fsGroup: 1000 };
    await lab.apply(claim('busy'), pod('busy', 'node-1', CHURN, { mounts: ['busy'], securityContext }));
    await expectProgress();

    const victims = ['gateway', 'csi-node', 'csi-controller', 'operator'];
    const near = async (name) =>
      (await ashlar.pods(name)).sort((a, b) => a.spec.nodeName.localeCompare(b.spec.nodeName))[0];
    for (const name of victims) await ashlar.kill(await near(name));
    await until(
      'the gateway to restart',
      async () => (await near('gateway')).status.containerStatuses[0].restartCount > 0,
    );
    await expectProgress();

    await ashlar.kubectl('delete', 'pods', component(...victims));
    await expectProgress();
    await ashlar.ready();

    await lab.kubectl('exec', 'busy', '--', 'touch', '/dev/shm/stop');
    expect((await outputOf(lab, 'busy')).at(-1)).toMatch(/^verified \d+$/);
    // Only the new CSI pods can unmount, detach and delete it.
    await lab.kubectl('delete', 'persistentvolumeclaim', 'busy');
    await until('the volume to go', async () => (await lab.get('persistentvolumes')).items.length === 1);
  });
}
