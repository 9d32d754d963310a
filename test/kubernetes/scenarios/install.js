import { expect, test } from 'vitest';
import { until } from '../lab/until.js';
import { CHART, condition, NAMESPACE } from './ashlar.js';
import { claim, outputOf, pod, readNoise, runPod, writeNoise } from './workloads.js';

/** Leaves the claim `first`, with `kept.checksum` the checksum of its file. */
export function install(lab, ashlar, kept) {
  test('one helm install gives a ready cluster, and a pod writes to a claim', async () => {
    const started = Date.now();
    await lab.helm('install', 'ashlar', CHART, NAMESPACE, '--create-namespace');
    const script = `${writeNoise('/first/noise')}\ndate +%s`;
    const securityContext = { runAsUser: 1000, runAsGroup: 1000, fsGroup: 1000 };
    await lab.apply(claim('first'), pod('first', 'node-1', script, { mounts: ['first'], securityContext }));
    await ashlar.ready();
    const ready = Date.now();
    const [checksum, wroteAt] = await outputOf(lab, 'first');
    const after = (time) => `${Math.round((time - started) / 1000)} s`;
    console.log(`After helm install: ready in ${after(ready)}, a pod's first write in ${after(wroteAt * 1000)}.`);

    const cluster = await ashlar.ready(({ status }) => status.volumes === 1);
    expect(cluster.status).toMatchObject({ health: 'healthy', managersUp: 3, chunkServersUp: 3 });
    expect(cluster.status.managerNodes).toEqual(['node-1', 'node-2', 'node-3']);
    expect(condition(cluster, 'Redundant').status).toBe('True');
    expect(await ashlar.kubectl('get', 'storageclusters')).toMatch(
      /ashlar +True +True +healthy +3 +3 +1 +0 +[\d.]+[MGT]iB +\d+% +Running/,
    );
    Object.assign(kept, { checksum, clusterId: cluster.status.clusterId });
  });

  test('a pod on another node reads the same bytes', async () => {
    const reader = pod('second', 'node-2', readNoise('/first/noise'), { mounts: ['first'] });
    expect(await runPod(lab, reader)).toEqual([kept.checksum]);
  });

  test('Prometheus finds the metrics of every pod by its annotations', async () => {
    await ashlar.atRest();
    for (const { metadata, status } of await ashlar.pods()) {
      expect(metadata.annotations['prometheus.io/scrape']).toBe('true');
      const url = `http://${status.podIP}:${metadata.annotations['prometheus.io/port']}/metrics`;
      expect(await lab.run(['busybox', 'wget', '-qO-', url])).toContain('# TYPE ashlar_');
    }
  });

  test("`ashlar status` works in the pod that the chart's notes name", async () => {
    const status = await ashlar.kubectl('exec', 'deploy/ashlar-operator', '--', 'ashlar', 'status');
    expect(status).toContain(kept.clusterId);
  });

  test('no container has restarted, and each has only the capabilities that it needs', async () => {
    const SYS_RESOURCE = 1n << 24n;
    const allowed = {
      operator: 0n,
      manager: 0n,
      'csi-controller': 0n,
      gateway: SYS_RESOURCE,
      'chunk-server': SYS_RESOURCE,
    };
    for (const [name, mask] of Object.entries(allowed)) {
      const [{ metadata }] = await ashlar.pods(name);
      const status = await ashlar.kubectl('exec', metadata.name, '--container', name, '--', 'cat', '/proc/1/status');
      expect(BigInt(`0x${/CapBnd:\s*(\w+)/.exec(status)[1]}`) & ~mask, name).toBe(0n);
    }
    const containers = (await ashlar.pods()).flatMap(({ status }) => status.containerStatuses);
    expect(containers.filter(({ restartCount }) => restartCount > 0)).toEqual([]);
  });

  test('the operator and the CSI controller are admitted at the restricted level of Pod Security', async () => {
    const labels = { 'pod-security.kubernetes.io/enforce': 'restricted' };
    await lab.apply({ apiVersion: 'v1', kind: 'Namespace', metadata: { name: 'strict', labels } });
    await until('its account', () => lab.kubectl('get', '--namespace=strict', 'serviceaccount/default'));
    async function admit(name) {
      const { spec } = (await ashlar.get(`deployment/ashlar-${name}`)).spec.template;
      const anonymous = { ...spec, serviceAccountName: undefined, serviceAccount: undefined };
      const copy = { apiVersion: 'v1', kind: 'Pod', metadata: { name, namespace: 'strict' }, spec: anonymous };
      return lab.run(['kubectl', 'create', '--dry-run=server', '--filename=-'], JSON.stringify(copy));
    }
    for (const name of ['operator', 'csi-controller']) await admit(name);
    await expect(admit('manager-0')).rejects.toThrow(/violates PodSecurity.*hostPath/);
  });

  // The lab's network does not enforce policies, so this checks only whom the policy names.
  test("the network policy covers and admits every one of Ashlar's pods", async () => {
    const { podSelector, ingress } = (await ashlar.get('networkpolicy/ashlar')).spec;
    for (const { metadata } of await ashlar.pods()) {
      expect(metadata.labels).toMatchObject(podSelector.matchLabels);
      expect(metadata.labels).toMatchObject(ingress[0].from[0].podSelector.matchLabels);
    }
    expect(ingress.slice(1)).toEqual([{ ports: [{ protocol: 'TCP', port: 7480 }] }]);
  });
}
