import { expect, test } from 'vitest';
import { ON_EACH_NODE, retag, rollOut } from '../kubernetes/scenarios/rollouts.js';

export function upgrade(lab, ashlar, { ledger }) {
  test('a new image replaces every pod, one node after another, under a pod that keeps its volume', async () => {
    await ashlar.atRest();
    const image = await retag(
      lab.nodes.filter(({ running }) => running),
      'next',
    );
    const pause = await ledger.undisturbedBy(() => rollOut(ashlar, image));
    console.log(`The longest pause during the upgrade was ${pause} s.`);

    const pods = await ashlar.pods(ON_EACH_NODE);
    const started = pods
      .map(({ metadata, spec }) => `${metadata.creationTimestamp} ${spec.nodeName}`)
      .sort()
      .map((line) => line.split(' ')[1]);
    expect(started.filter((node, index) => node !== started[index - 1])).toHaveLength(3);
    expect(pods.filter(({ status }) => status.containerStatuses[0].restartCount > 0)).toEqual([]);
  });
}
