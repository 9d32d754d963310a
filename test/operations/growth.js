import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { until } from '../kubernetes/lab/until.js';
import { claim, storageClass } from '../kubernetes/scenarios/workloads.js';

const ZONE = 'topology.kubernetes.io/zone';

export function growth(lab, ashlar, { ledger }) {
  const server = async (name) => (await ashlar.json('status')).servers.find((it) => it.name === name);
  const holding = (name) =>
    until(`${name} to hold replicas`, async () => (await server(name)).chunks > 0, { everyMs: 2000 });

  test('a further directory gets its share, is emptied when it is taken out, and can come back', () =>
    ledger.undisturbedBy(async () => {
      const wide = claim('wide', { storageClassName: 'at-once' });
      wide.spec.resources.requests.storage = '16Gi';
      await lab.apply(storageClass('at-once', {}), wide);
      await ashlar.atRest(({ status }) => status.volumes >= 2);

      const name = 'node-2:/var/lib/second disk';
      const extraDataDirs = [{ path: '/var/lib/second disk', nodeSelector: { 'kubernetes.io/hostname': 'node-2' } }];
      await ashlar.patch({ extraDataDirs });
      await holding(name);
      await ashlar.patch({ extraDataDirs: [] });
      await ashlar.atRest(({ status }) => status.chunkServersUp === 3);
      expect(await server(name)).toMatchObject({ chunks: 0, draining: true });
      await ashlar.patch({ extraDataDirs });
      await holding(name);
    }));

  test('a node that joins gets its share', () =>
    ledger.undisturbedBy(async () => {
      await holding((await lab.addNode()).name);
      await ashlar.atRest();
    }));

  test('a node that leaves the selector keeps its pod while its replicas have nowhere to go', () =>
    ledger.undisturbedBy(async () => {
      for (const [node, zone] of Object.entries({ 'node-1': 'a', 'node-2': 'a', 'node-3': 'b', 'node-4': 'c' })) {
        await lab.kubectl('label', 'node', node, `${ZONE}=${zone}`);
      }
      await lab.apply(storageClass('zonal', { failureDomain: ZONE }), claim('zonal', { storageClassName: 'zonal' }));
      const name = await until('a volume', async () => (await lab.get('pvc/zonal')).spec.volumeName ?? false);
      const { placement } = await ashlar.json('volume', 'show', name);
      expect(placement.map(({ node }) => node).sort()).toEqual([
        expect.stringMatching(/node-[12]/),
        'node-3',
        'node-4',
      ]);

      await lab.kubectl('label', 'nodes', 'node-1', 'node-2', 'node-3', 'stores=yes');
      await ashlar.patch({ nodeSelector: { stores: 'yes' } });
      expect((await ashlar.reason('Settled', 'CannotEmpty')).message).toMatch(/cannot drain node-4.*3 failure domains/);
      expect((await server('node-4')).state).toBe('up');
    }));

  test('once they have, it is emptied, and then its pod goes', () =>
    ledger.undisturbedBy(async () => {
      await lab.kubectl('label', 'node', 'node-2', `${ZONE}=d`, '--overwrite');
      await until('its server to stop', async () => (await server('node-4')).state === 'down', { everyMs: 2000 });
      await ashlar.atRest();
      expect(await server('node-4')).toMatchObject({ chunks: 0, draining: true });
    }));

  test('a manager whose node is gone for good is replaced, and its replicas are rebuilt', () =>
    ledger.undisturbedBy(async () => {
      const heir = lab.node('node-4');
      await lab.kubectl('label', 'node', heir.name, 'stores=yes');
      await holding(heir.name);
      const { status: before } = await ashlar.atRest();

      const id = lab.nodes.findIndex((node) => node !== ledger.node);
      const lost = lab.nodes[id];
      await lost.kill();
      await lab.kubectl('delete', 'node', lost.name);
      // Kubernetes would take a minute to do this.
      await ashlar.kubectl('delete', 'pods', `--field-selector=spec.nodeName=${lost.name}`, '--force');
      const { status } = await ashlar.atRest((cluster) => cluster.status.managerNodes[id] === heir.name);
      expect(status).toMatchObject({ clusterId: before.clusterId, managersUp: 3, degradedVolumes: 0 });
      expect(readdirSync(heir.path('/var/lib/ashlar')).sort()).toEqual(['chunks', status.managerDirs[id]]);
      expect(await ashlar.kubectl('get', 'daemonsets,deployments,secrets', '--output=name')).not.toContain(lost.name);
    }));
}
