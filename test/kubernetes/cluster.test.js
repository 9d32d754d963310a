// One cluster's life from install to reinstall. The scenarios run in order and share it, since a start takes a minute.
import { afterAll, afterEach, beforeAll, beforeEach, describe } from 'vitest';
import { Lab } from './lab/lab.js';
import { Ashlar } from './scenarios/ashlar.js';
import { changes } from './scenarios/changes.js';
import { install } from './scenarios/install.js';
import { nodes } from './scenarios/nodes.js';
import { operator } from './scenarios/operator.js';
import { reinstall } from './scenarios/reinstall.js';
import { restarts } from './scenarios/restarts.js';
import { volumes } from './scenarios/volumes.js';

const lab = new Lab();
const ashlar = new Ashlar(lab);
const kept = {};
let failed;

beforeAll(() => lab.start(3));
afterAll(() => lab.stop());

// After one failure the rest would only wait out their deadlines.
beforeEach(({ skip }) => skip(failed !== undefined, `it builds on "${failed}"`));
afterEach(async ({ task }) => {
  if (task.result.state !== 'fail') return;
  failed = task.name;
  console.error(await ashlar.describe());
});

for (const scenario of [install, volumes, restarts, nodes, operator, reinstall, changes]) {
  describe(scenario.name, () => scenario(lab, ashlar, kept));
}
