import { expect, test } from 'vitest';
import { defaultTag } from '../../scripts/image/ashlar.js';
import { until } from '../kubernetes/lab/until.js';
import { NAMESPACE } from '../kubernetes/scenarios/ashlar.js';
import { imageOf, ON_EACH_NODE, retag, rollOut, upgradeTo } from '../kubernetes/scenarios/rollouts.js';
import { drainNode } from './drain.js';
import { installRelease } from './release.js';

export function maintenance(lab, ashlar, { ledger }) {
  test('three nodes drained and restarted in turn, with no wait between them, cause no I/O error', () =>
    ledger.during(async () => {
      await ashlar.atRest();
      for (const node of lab.nodes) {
        await drainNode(lab, node.name);
        await ledger.progress();
        await node.kill();
        await node.boot();
        await lab.kubectl('uncordon', node.name);
      }
      await ashlar.atRest();
    }));

  test('an image that does not start on a node stops the rollout there, and going back mends it', () =>
    ledger.undisturbedBy(async () => {
      await ashlar.atRest();
      const image = await retag(lab.nodes.slice(1), 'partial');
      // The operator must be able to start, or there would be no rollout.
      await lab.kubectl('taint', 'node', 'node-1', 'no-operator=:NoSchedule');
      await upgradeTo(lab, image);
      await ashlar.kubectl('rollout', 'status', 'deployment/ashlar-operator');
      await lab.kubectl('taint', 'node', 'node-1', 'no-operator-');
      expect((await ashlar.reason('UpToDate', 'PodFailing')).message).toMatch(/csi-node on node-1: .*Image/);
      await ledger.progress();
      const changed = (await ashlar.pods(ON_EACH_NODE)).filter((pod) => imageOf(pod) === image);
      expect(changed.map(({ spec }) => `${spec.containers[0].name} ${spec.nodeName}`)).toEqual(['csi-node node-1']);

      await rollOut(ashlar, defaultTag());
    }));

  test('a mounted volume waits through an uninstall, and goes on after the reinstall', () =>
    ledger.undisturbedBy(async () => {
      const { status } = await ashlar.atRest();
      await lab.helm('uninstall', 'ashlar', NAMESPACE);
      await until('all but the busy attacher to go', async () => (await ashlar.pods()).length === 1);
      await installRelease(lab);
      await ledger.progress();
      expect((await ashlar.atRest()).status.clusterId).toBe(status.clusterId);
    }));
}
