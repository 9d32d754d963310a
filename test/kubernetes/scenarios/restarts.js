import { test } from 'vitest';
import { until } from '../lab/until.js';
import { component } from './ashlar.js';
import { whileWriting } from './busy.js';

export function restarts(lab, ashlar) {
  /** The pod on the writer's node, if there is one there. */
  const near = async (name) =>
    (await ashlar.pods(name)).sort((a, b) => a.spec.nodeName.localeCompare(b.spec.nodeName))[0];

  test('a pod keeps writing while the gateway, CSI and operator pods are killed, and then replaced', () =>
    whileWriting(lab, async (progress) => {
      const victims = ['gateway', 'csi-node', 'csi-controller', 'operator'];
      for (const name of victims) await ashlar.kill(await near(name));
      await until(
        'the gateway to restart',
        async () => (await near('gateway')).status.containerStatuses[0].restartCount > 0,
      );
      await progress();
      await ashlar.kubectl('delete', 'pods', component(...victims));
      await ashlar.ready();
    }));
}
