import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { customResourceDefinition, specJsonSchema } from '../../dist/operator/crd.js';
import { valuesSchema } from './values-schema.js';

export const root = join(import.meta.dirname, '../..');
const NAMESPACE = 'ashlar-system';

const generated = (source, yaml) => `# Generated from ${source} by \`npm run manifests\`.\n${yaml}`;
const toYaml = (object) => stringify(object, { lineWidth: 120, aliasDuplicateObjects: false, version: '1.1' });

/** The files that follow from the StorageCluster's schema, by path. */
export const schemaFiles = () => ({
  'charts/ashlar/crds/storageclusters.yaml': generated('src/operator/schema.ts', toYaml(customResourceDefinition())),
  'charts/ashlar/values.schema.json': `${JSON.stringify(valuesSchema(specJsonSchema()), null, 2)}\n`,
});

/** The files that follow from the chart, by path. */
export function deployFiles(helm) {
  const labels = { 'pod-security.kubernetes.io/enforce': 'privileged' };
  const namespace = toYaml({ apiVersion: 'v1', kind: 'Namespace', metadata: { name: NAMESPACE, labels } });
  const options = [
    `--namespace=${NAMESPACE}`,
    '--include-crds',
    '--set=storageCluster.createdBy=operator,monitoring.dashboards.enabled=false',
  ];
  const chart = execFileSync(helm, ['template', 'ashlar', 'charts/ashlar', ...options], {
    cwd: root,
    encoding: 'utf8',
  });
  return { 'deploy/ashlar.yaml': generated('charts/ashlar', namespace + chart) };
}
