import { expect, test } from 'vitest';
import { planServers } from '../../../src/operator/membership.js';
import { parseSpec } from '../../../src/operator/schema.js';
import { workloads } from '../../../src/operator/workloads/all.js';
import { node } from './fixtures.js';

function wantedFor(input, { ipv6 = false, nodes = ['a'] } = {}) {
  const options = { namespace: 'n', image: 'i', csiProvisionerImage: 'p', csiAttacherImage: 'a' };
  const spec = parseSpec(input);
  const known = nodes.map((name) => node(name, { labels: spec.nodeSelector }));
  const servers = planServers(spec, known, { running: [], recorded: [] }).run;
  return workloads({ spec, options, ipv6 }, { nodes, servers, managers: [{ node: nodes[0], dir: 'manager-0' }] });
}

function podsFor(spec, ipv6) {
  const { units, csiController } = wantedFor(spec, { ipv6 });
  const all = [...units, { component: 'csi-controller', workload: csiController }];
  return Object.fromEntries(all.map(({ component, workload }) => [component, workload.spec.template.spec]));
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
  const { containers, volumes } = pods['chunk-server'];
  const flags = ['--paired-dir=/paired', '--capacity=1Ti', '--verify-writes', '--advertise=[$(POD_IP)]:7402'];
  expect(containers[0].args).toEqual(expect.arrayContaining(flags));
  expect(volumes.flatMap(({ hostPath }) => hostPath?.path ?? [])).toEqual(['/a/chunks', '/b/chunks']);
  for (const name of ['gateway', 'attacher', 'csi-node']) expect(pods[name].nodeSelector.disk).toBeUndefined();
});

test("kubelet's directory stays text", () => {
  const { containers, volumes } = podsFor({ kubeletDir: '/k $(NODE_NAME)/' })['csi-node'];
  expect(containers[0].args).toContain('--registration-dir=/k $$(NODE_NAME)/plugins_registry');
  expect([volumes[0].hostPath.path, containers[0].volumeMounts[0].mountPath]).toEqual(Array(2).fill('/k $(NODE_NAME)'));
});

test('an extra directory has a server of its own, whose path stays text', () => {
  const { containers, volumes } = podsFor({ pairedDir: '/b', extraDataDirs: [{ path: '/x $(Y)' }] })['chunk-server'];
  expect(containers[0].args).toContain('--name=a:/x $$(Y)');
  expect(volumes.flatMap(({ hostPath }) => hostPath?.path ?? [])).toEqual(['/x $(Y)/chunks']);
});

test('resources replace those of their own part only', () => {
  const gateway = { limits: { memory: '1Gi' } };
  const pods = podsFor({ resources: { gateway } });
  expect([pods.gateway.containers[0].resources, pods.manager.containers[0].resources.limits]).toEqual([
    gateway,
    undefined,
  ]);
});

test('nodes with long names that begin alike get their own workloads and keys, under valid names', () => {
  const nodes = ['a', 'b'].map((end) => `${'n'.repeat(51)}.${'o'.repeat(190)}${end}`);
  const { units, identities } = wantedFor({ tls: { enabled: true } }, { nodes });
  expect(new Set(units.map(({ workload }) => workload.metadata.name)).size).toBe(units.length);
  for (const { component, node, workload } of units) {
    const { metadata, spec } = workload.spec.template;
    for (const value of Object.values(metadata.labels)) expect(value).toMatch(/^\w([\w.-]{0,61}\w)?$/);
    expect(workload.metadata.name).toMatch(/^[a-z0-9]([a-z0-9-]*[a-z0-9])?(\.[a-z0-9]([a-z0-9-]*[a-z0-9])?)*$/);
    const mounted = spec.volumes.flatMap(({ secret }) => identities.get(secret?.secretName) ?? []);
    const own = { role: component, name: component === 'manager' ? 'manager' : node };
    expect(mounted).toEqual(component === 'attacher' ? [] : [own]);
  }
});

test('a change that one part does not depend on leaves its revision alone', () => {
  const revisions = (spec) =>
    wantedFor(spec).units.map((it) => it.workload.metadata.annotations['ashlar.storage/revision']);
  const [before, after] = [revisions({}), revisions({ verifyWrites: true, failover: { after: '1m' } })];
  const changed = wantedFor({}).units.filter((_, index) => before[index] !== after[index]);
  expect(changed.map(({ component }) => component)).toEqual(['chunk-server']);
});

test('every pod can be scraped, by its annotations or by the name of its port', () => {
  const { units, csiController } = wantedFor({});
  for (const { spec } of [csiController, ...units.map(({ workload }) => workload)]) {
    const { containerPort } = spec.template.spec.containers[0].ports.find(({ name }) => name === 'metrics');
    const annotations = { 'prometheus.io/scrape': 'true', 'prometheus.io/port': String(containerPort) };
    expect(spec.template.metadata.annotations).toMatchObject(annotations);
  }
});
