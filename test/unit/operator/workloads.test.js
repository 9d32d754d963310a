import { expect, test } from 'vitest';
import { parseSpec } from '../../../src/operator/schema.js';
import { workloads } from '../../../src/operator/workloads/all.js';

function podsFor(spec, ipv6 = false) {
  const options = { namespace: 'n', image: 'i', csiProvisionerImage: 'p', csiAttacherImage: 'a' };
  const objects = workloads({ spec: parseSpec(spec), options, ipv6 }, ['a', 'b', 'c']).filter(
    ({ spec }) => spec.template,
  );
  return Object.fromEntries(
    objects.map(({ metadata, spec }) => [metadata.name.slice('ashlar-'.length), spec.template.spec]),
  );
}

test('only the containers that make devices and mounts are privileged, and none can be killed for being slow', () => {
  const containers = Object.values(podsFor({})).flatMap((pod) => pod.containers);
  expect(containers.filter((it) => it.securityContext.privileged).map(({ name }) => name)).toEqual([
    'attacher',
    'csi-node',
  ]);
  expect(containers.filter((it) => it.livenessProbe ?? it.resources.limits)).toEqual([]);
});

test('the spec reaches the chunk servers, and its selector does not limit where volumes are used', () => {
  const spec = { dataDir: '/a/', pairedDir: '/b', capacity: '1Ti', verifyWrites: true, nodeSelector: { disk: 'fast' } };
  const pods = podsFor(spec, true);
  const { containers, volumes, nodeSelector } = pods['chunk-server'];
  const flags = ['--paired-dir=/paired', '--capacity=1Ti', '--verify-writes', '--advertise=[$(POD_IP)]:7402'];
  expect(containers[0].args).toEqual(expect.arrayContaining(flags));
  expect(volumes.map(({ hostPath }) => hostPath.path)).toEqual(['/a/chunks', '/b/chunks']);
  expect(nodeSelector.disk).toBe('fast');
  for (const name of ['gateway', 'attacher', 'csi-node']) expect(pods[name].nodeSelector.disk).toBeUndefined();
});

test("kubelet's directory stays text", () => {
  const { containers, volumes } = podsFor({ kubeletDir: '/k $(NODE_NAME)/' })['csi-node'];
  expect(containers[0].args).toContain('--registration-dir=/k $$(NODE_NAME)/plugins_registry');
  expect([volumes[0].hostPath.path, containers[0].volumeMounts[0].mountPath]).toEqual(Array(2).fill('/k $(NODE_NAME)'));
});
