// What takes too long for `npm run test:kubernetes`: outages, restarts of nodes, and changes of plan.
import { test } from 'vitest';
import { Lab } from '../kubernetes/lab/lab.js';
import { inOneLab } from '../kubernetes/scenarios/suite.js';
import { drain } from './drain.js';
import { growth } from './growth.js';
import { maintenance } from './maintenance.js';
import { outages } from './outages.js';
import { installRelease, KUBELET_DIR } from './release.js';
import { upgrade } from './upgrade.js';

function install(lab, ashlar, { ledger }) {
  test('one value is enough for a kubelet whose directory is not the usual one', async () => {
    await installRelease(lab);
    await ledger.during(() => ashlar.atRest());
  });
}

inOneLab(
  [install, outages, drain, maintenance, growth, upgrade],
  Object.assign(new Lab(), { kubeletDir: KUBELET_DIR }),
);
