// Regenerates the CRD, the chart's values schema and deploy/. Tests fail while any of them is stale.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { kubeTools } from '../test/kubernetes/lab/tools.js';
import { deployFiles, root, schemaFiles } from './manifests/generate.js';

function write(files) {
  for (const [path, text] of Object.entries(files)) writeFileSync(join(root, path), text);
}

write(schemaFiles());
write(deployFiles(process.env.HELM ?? join(await kubeTools(), 'helm')));
