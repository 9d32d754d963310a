import { expect, test } from 'vitest';
import { until } from '../lab/until.js';
import { taintsOf, untainted } from './ashlar.js';
import { warningsOf } from './workloads.js';

const LEASES = { operator: 'ashlar-operator', attacher: 'external-attacher-leader-csi-ashlar-storage' };

const leaderNode = async (ashlar, lease) => (await ashlar.get(`pod/${await ashlar.holder(lease)}`)).spec.nodeName;

/** Makes an operator lead on the node of the CSI controller that attaches volumes, and gives that node's name. */
async function gatherLeaders(lab, ashlar) {
  const node = await until('an attacher to lead', () => leaderNode(ashlar, LEASES.attacher));
  const local = async () => (await ashlar.pods('operator')).find(({ spec }) => spec.nodeName === node) ?? false;
  if (!(await local())) {
    const [{ metadata, spec }] = await ashlar.pods('operator');
    await lab.kubectl('cordon', spec.nodeName);
    await ashlar.kubectl('delete', 'pod', metadata.name);
    await until('an operator to move', local);
    await lab.kubectl('uncordon', spec.nodeName);
  }
  const patch = JSON.stringify({ spec: { holderIdentity: (await local()).metadata.name } });
  await ashlar.kubectl('patch', `lease/${LEASES.operator}`, '--type=merge', '--patch', patch);
  return node;
}

export function failover(lab, ashlar, { ledger }) {
  test('a pod leaves a dead node that held a manager, the operator and the CSI controller, with every write', async () => {
    await ashlar.atRest();
    const victim = lab.node(await gatherLeaders(lab, ashlar));
    await ledger.during(async () => {
      await ashlar.atRest();
      expect(await Promise.all(Object.values(LEASES).map((lease) => leaderNode(ashlar, lease)))).toEqual([
        victim.name,
        victim.name,
      ]);

      const killed = await victim.kill();
      const { at } = await ledger.next('wrote', killed, ({ node }) => node !== victim);
      console.log(`The pod wrote on another node ${(at - killed).toFixed(1)} s after its own was killed.`);
      expect(await taintsOf(lab, victim.name)).toContain('ashlar.storage/failed-over');
      expect(await warningsOf(lab, ledger.pod)).toMatch(/deleted by force, since node .* died/);

      await victim.boot();
      await untainted(lab, victim.name);
      await ashlar.atRest();
    }, victim.name);
  });
}
