import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { root, schemaFiles } from '../../../scripts/manifests/generate.js';
import { parseSpec } from '../../../src/operator/schema.js';

test('the CRD and the values schema are what `npm run manifests` generates', () => {
  for (const [path, text] of Object.entries(schemaFiles())) expect(readFileSync(join(root, path), 'utf8')).toBe(text);
});

test('an empty spec is complete', () => {
  expect(parseSpec({})).toEqual({
    managers: 3,
    nodeSelector: {},
    tolerations: [],
    dataDir: '/var/lib/ashlar',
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
  [{ datadir: '/data' }, 'datadir'],
])('%j is refused by name', (spec, message) => expect(() => parseSpec(spec)).toThrow(message));
