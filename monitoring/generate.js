import { join } from 'node:path';
import { format, resolveConfig } from 'prettier';
import { stringify } from 'yaml';
import { ruleGroups } from './alerts.js';
import { clusterDashboard } from './dashboards/cluster.js';
import { protocolsDashboard } from './dashboards/protocols.js';
import { volumeDashboard } from './dashboards/volume.js';
import { reference } from './reference.js';

const root = join(import.meta.dirname, '..');
const NOTICE = 'Generated from monitoring/alerts.js by `npm run monitoring`.';

/** Each file's path and text. */
export async function generatedFiles() {
  const files = {
    'docs/metrics.md': reference(),
    'charts/ashlar/rules/alerts.yaml': `# ${NOTICE}\n${stringify({ groups: ruleGroups() }, { lineWidth: 0 })}`,
  };
  for (const dashboard of [clusterDashboard(), volumeDashboard(), protocolsDashboard()])
    files[`charts/ashlar/dashboards/${dashboard.uid}.json`] = JSON.stringify(dashboard);
  return Promise.all(
    Object.entries(files).map(async ([name, text]) => {
      const filepath = join(root, name);
      return [filepath, await format(text, { ...(await resolveConfig(filepath)), filepath })];
    }),
  );
}
