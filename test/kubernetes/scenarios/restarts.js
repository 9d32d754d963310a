import { test } from 'vitest';
import { until } from '../lab/until.js';
import { component } from './ashlar.js';

export function restarts(lab, ashlar, { ledger }) {
  /** The pod on the writer's node, if there is one there. */
  async function near(name) {
    const pods = await ashlar.pods(name);
    return pods.find(({ spec }) => spec.nodeName === ledger.node.name) ?? pods[0];
  }

  test('a pod keeps writing while the gateway, CSI and operator pods are killed', () =>
    ledger.undisturbedBy(async () => {
      for (const name of ['gateway', 'csi-node', 'csi-controller', 'operator']) await ashlar.kill(await near(name));
      const restarted = async () => (await near('gateway')).status.containerStatuses[0].restartCount > 0;
      await until('the gateway to restart', restarted);
    }));

  test('and while those and the attachers are deleted', () =>
    ledger.undisturbedBy(async () => {
      await ashlar.kubectl(
        'delete',
        'pods',
        component('gateway', 'attacher', 'csi-node', 'csi-controller', 'operator'),
      );
      await ashlar.atRest();
    }));
}
