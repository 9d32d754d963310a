import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { now, until } from '../kubernetes/lab/until.js';
import { taintsOf, untainted } from '../kubernetes/scenarios/ashlar.js';
import { claim, pod, warningsOf } from '../kubernetes/scenarios/workloads.js';

/** Several times what a failover would need to begin. */
const LONG_ENOUGH_MS = 12_000;

export function outages(lab, ashlar, { ledger }) {
  const on = async (name, node) => (await ashlar.pods(name)).find(({ spec }) => spec.nodeName === node);

  test('a node that was only cut off cannot write when it returns, and cleans up; a bare pod on it is left alone', () =>
    ledger.during(async () => {
      const script = 'while :; do date >/bare/time; sync /bare/time; touch /dev/shm/wrote; sleep 1; done';
      await lab.apply(claim('bare'), pod('bare', ledger.node.name, script, { mounts: ['bare'] }));
      const bareWrites = async () => {
        await until('the bare pod to write', () => lab.kubectl('exec', 'bare', '--', 'rm', '/dev/shm/wrote'));
      };
      await bareWrites();
      await ashlar.atRest();
      const [victim, since] = [ledger.node, now()];
      await victim.setLink('down');
      await ledger.next('wrote', since, ({ node }) => node !== victim);
      expect(await warningsOf(lab, 'bare')).toMatch(/not moved: no controller would recreate it/);

      await victim.setLink('up');
      await untainted(lab, victim.name);
      const mounts = (await victim.run(['cat', '/proc/mounts'])).split('\n');
      expect(mounts.filter((line) => line.includes('/globalmount'))).toHaveLength(1);
      expect(await ashlar.metric(await on('attacher', victim.name), 'ashlar_attacher_volumes')).toBe(1);
      for (let twice = 0; twice < 2; twice++) await bareWrites();
      await lab.kubectl('delete', 'pod/bare', 'persistentvolumeclaim/bare');

      await ledger.start(victim.name);
    }));

  test('nothing moves while a gateway and a chunk server are both away from a node that lives', () =>
    ledger.undisturbedBy(async () => {
      await ashlar.atRest();
      const { name: home } = ledger.node;
      const pods = await Promise.all(['gateway', 'chunk-server', 'manager'].map((name) => on(name, home)));
      for (const frozen of pods) await ashlar.kill(frozen, 'SIGSTOP');
      await sleep(LONG_ENOUGH_MS);
      expect((await ashlar.json('status')).gateways).toContainEqual({ node: home, alive: false });
      for (const frozen of pods) await ashlar.kill(frozen, 'SIGKILL');
      await ledger.progress();
      expect(await taintsOf(lab, home)).toEqual([]);
    }));

  /** Cuts nodes off for a while, and expects that none of them is given up. */
  async function cutOff(...nodes) {
    const deaths = async () => (await lab.get('events', '--field-selector=reason=NodeDead')).items.length;
    await ashlar.atRest();
    const before = await deaths();
    for (const node of nodes) await node.setLink('down');
    await sleep(LONG_ENOUGH_MS);
    for (const node of nodes) await node.setLink('up');
    await ledger.progress();
    await ashlar.atRest();
    expect(await deaths()).toBe(before);
  }

  test('with failover turned off, a pod waits for its node and goes on', () =>
    ledger.undisturbedBy(async () => {
      await ashlar.patch({ failover: { enabled: false } });
      await cutOff(ledger.node).finally(() => ashlar.patch({ failover: null }));
    }));

  test('nothing moves when the network between all nodes fails', () =>
    ledger.undisturbedBy(() =>
      cutOff(
        ledger.node,
        lab.nodes.find((node) => node !== ledger.node),
      ),
    ));

  test('I/O goes on without the API server, through the loss of a chunk server, and the operator then carries on', () =>
    ledger.undisturbedBy(async () => {
      await ashlar.atRest();
      const server = await on('chunk-server', ledger.node.name);
      await lab.withoutApiServer(async () => {
        await ledger.progress();
        await ashlar.kill(server);
        // Past the end of every Lease.
        await ledger.next('wrote', now() + 25);
      });
      // Its watches were all cut, so it sees this only if it has made new ones.
      await ashlar.kubectl('delete', 'poddisruptionbudget/ashlar-storage');
      await until('the repair', () => ashlar.get('poddisruptionbudget/ashlar-storage'));
      await ashlar.atRest();
    }));

  test('after every node has lost power at once, all comes back by itself with every write', () =>
    ledger.during(async () => {
      const { status } = await ashlar.atRest();
      await Promise.all(lab.nodes.map((node) => node.kill()));
      const since = now();
      await Promise.all(lab.nodes.map((node) => node.boot()));
      const { at } = await ledger.next('wrote', since);
      console.log(`The pod wrote again ${Math.round(at - since)} s after the power came back.`);
      for (const { name } of lab.nodes) await untainted(lab, name);
      expect((await ashlar.atRest()).status.clusterId).toBe(status.clusterId);
    }));
}
