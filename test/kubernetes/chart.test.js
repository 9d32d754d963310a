import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { deployFiles, root } from '../../scripts/manifests/generate.js';
import { run } from './lab/processes.js';
import { kubeTools } from './lab/tools.js';

const chart = join(root, 'charts/ashlar');
let helm;
beforeAll(async () => {
  helm = join(await kubeTools(), 'helm');
});

async function render(values) {
  const text = await run([helm, 'template', 'ashlar', chart, '--values=-'], { input: JSON.stringify(values) });
  return Object.fromEntries(parseAllDocuments(text).map((document) => [document.get('kind'), document.toJS()]));
}

test('helm lint passes', async () => {
  expect(await run([helm, 'lint', '--strict', chart])).toContain('0 chart(s) failed');
});

test('deploy/ is what `npm run manifests` generates', () => {
  for (const [path, text] of Object.entries(deployFiles(helm)))
    expect(readFileSync(join(root, path), 'utf8')).toBe(text);
});

test.each([
  [{ storageCluster: { spec: { managers: 2 } } }, /managers/],
  [{ storageCluster: { spec: { datadir: '/data' } } }, /datadir/],
  [{ storageCluster: { spec: { dataDir: 'data' } } }, /dataDir/],
  [{ storageClass: { fsType: 'btrfs' } }, /fsType/],
  [{ images: {} }, /images/],
])('the values %j are refused by name', (values, message) => expect(render(values)).rejects.toThrow(message));

test("a user's text stays text", async () => {
  const spec = { dataDir: '/mnt/a "b": $(HOME) #c', nodeSelector: { storage: 'yes' } };
  const direct = await render({ storageCluster: { spec }, storageClass: { name: '123', parameters: { replicas: 2 } } });
  expect(direct.StorageCluster.spec).toEqual(spec);
  expect(direct.StorageClass).toMatchObject({ metadata: { name: '123' }, parameters: { replicas: '2' } });

  const deferred = await render({ storageCluster: { spec, createdBy: 'operator' } });
  const flag = deferred.Deployment.spec.template.spec.containers[0].args.find((arg) =>
    arg.startsWith('--initial-spec'),
  );
  expect(JSON.parse(flag.slice('--initial-spec='.length)).dataDir).toBe('/mnt/a "b": $$(HOME) #c');
});

test('what the values turn off is left out', async () => {
  const off = { create: false };
  const kinds = Object.keys(await render({ storageCluster: off, storageClass: off, networkPolicy: off }));
  expect(kinds).toContain('Deployment');
  expect(kinds.filter((kind) => /^(Storage|Network)/.test(kind))).toEqual([]);
});
