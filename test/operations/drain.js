import { expect, test } from 'vitest';
import { until } from '../kubernetes/lab/until.js';
import { warningsOf } from '../kubernetes/scenarios/workloads.js';

export const drainNode = (lab, node, seconds = 200) =>
  lab.kubectl('drain', node, '--ignore-daemonsets', '--delete-emptydir-data', `--timeout=${seconds}s`);

export function drain(lab, ashlar, { ledger }) {
  const storingOn = async (node) =>
    (await ashlar.pods('manager,chunk-server'))
      .filter(({ spec }) => spec.nodeName === node)
      .map(({ metadata }) => metadata.uid);

  async function standbysOn(count) {
    for (const part of ['operator', 'csi-controller']) {
      await until(`the ${part} to run on ${count} nodes`, async () => {
        const nodes = (await ashlar.pods(part)).flatMap(({ spec }) => spec.nodeName ?? []);
        expect([nodes.length, new Set(nodes).size]).toEqual([2, count]);
      });
    }
  }

  test('one drain goes through; a second waits, says why, and goes through after the resync', () =>
    ledger.undisturbedBy(async () => {
      const [first, second] = lab.nodes.filter((node) => node !== ledger.node).map(({ name }) => name);
      await ashlar.atRest();
      await drainNode(lab, first);
      expect(await storingOn(first)).toEqual([]);
      await ledger.progress();

      const before = await storingOn(second);
      await expect(drainNode(lab, second, 7)).rejects.toThrow(/disruption budget/);
      const why = new RegExp(`a drain of ${second} waits: volume .* on ${first} are back and resynced`);
      await until('the event', async () => expect(await warningsOf(lab, second)).toMatch(why));
      expect(await storingOn(second)).toEqual(before);
      await standbysOn(1);
      await ledger.progress();

      await Promise.all([drainNode(lab, second), lab.kubectl('uncordon', first)]);
      expect(await storingOn(second)).toEqual([]);
      await ledger.progress();
      await lab.kubectl('uncordon', second);
      await ashlar.atRest();
    }));

  test('the standbys that those drains put on one node are spread out again', () => standbysOn(2));
}
