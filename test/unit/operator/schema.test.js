import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { root, schemaFiles } from '../../../scripts/manifests/generate.js';
import { parseSpec } from '../../../src/operator/schema.js';

test('the CRD and the values schema are what `npm run manifests` generates', () => {
  for (const [path, text] of Object.entries(schemaFiles())) expect(readFileSync(join(root, path), 'utf8')).toBe(text);
});

test('every field and every chart value has a description', () => {
  const [crd, values] = Object.values(schemaFiles()).map((text) => parse(text));
  const bare = ({ properties = {}, items }, path) => [
    ...Object.entries(properties).flatMap(([name, field]) => [
      ...(field.description ? [] : [`${path}.${name}`]),
      ...bare(field, `${path}.${name}`),
    ]),
    ...(items ? bare(items, path) : []),
  ];
  expect([...bare(crd.spec.versions[0].schema.openAPIV3Schema, 'crd'), ...bare(values, 'values')]).toEqual([]);
});

test('an empty spec is complete', () => {
  expect(parseSpec({})).toEqual({
    managers: 3,
    nodeSelector: {},
    tolerations: [],
    dataDir: '/var/lib/ashlar',
    extraDataDirs: [],
    blockDriver: 'auto',
    resources: {},
    failover: { enabled: true, after: '3s', controllers: ['StatefulSet', 'ReplicaSet', 'ReplicationController'] },
    tls: { enabled: true, certificateDays: 365 },
    rebuildAfter: '10m',
    verifyWrites: false,
    kubeletDir: '/var/lib/kubelet',
  });
});

test.each([
  [{ managers: 2 }, 'spec.managers'],
  [{ dataDir: '/' }, 'spec.dataDir'],
  [{ dataDir: 'data' }, 'spec.dataDir'],
  [{ dataDir: '/mnt/../etc' }, 'spec.dataDir'],
  [{ pairedDir: '/var/lib/ashlar/' }, 'spec.pairedDir'],
  [{ capacity: '0' }, 'spec.capacity: it must be more than 0'],
  [{ capacity: '99999Pi' }, 'too large'],
  [{ rebuildAfter: '10' }, 'spec.rebuildAfter'],
  [{ rebuildAfter: '900d' }, 'the limit is 24d'],
  [{ extraDataDirs: [{ path: '/var/lib/ashlar/more' }] }, 'extraDataDirs.0.path: it overlaps /var/lib/ashlar'],
  [{ extraDataDirs: [{ path: '/mnt/a' }, { path: '/mnt/a/' }] }, 'extraDataDirs.1.path'],
  [{ failover: { after: '0s' } }, 'spec.failover.after'],
  [{ failover: { controllers: ['DaemonSet'] } }, 'cannot move'],
  [{ tls: { certificateDays: 1 } }, 'spec.tls.certificateDays'],
  [{ resources: { gateway: { limits: { memory: '1GB' } } } }, 'spec.resources.gateway.limits.memory'],
  [{ datadir: '/data' }, 'datadir'],
])('%j is refused by name', (spec, message) => expect(() => parseSpec(spec)).toThrow(message));
