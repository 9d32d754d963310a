import { afterAll, afterEach, beforeAll, beforeEach, describe } from 'vitest';
import { Lab } from '../lab/lab.js';
import { Ashlar } from './ashlar.js';
import { keepLogs } from './evidence.js';
import { Ledger } from './ledger.js';

/** Undoes what a scenario that failed halfway may have left, and waits for a cluster that the next can use. */
async function mend(lab, ashlar) {
  for (const { metadata } of (await lab.get('nodes')).items) {
    const node = lab.node(metadata.name);
    await (node.running ? node.setLink('up') : node.boot());
    await lab.kubectl('uncordon', node.name);
  }
  await ashlar.ready(undefined, { seconds: 90 });
}

/** Runs scenarios in order on one cluster of three nodes, since a start takes a minute. They share one ledger. */
export function inOneLab(scenarios, lab = new Lab()) {
  const ashlar = new Ashlar(lab);
  const kept = { ledger: new Ledger(lab, 'ledger') };
  let fatal;

  beforeAll(() => lab.start(3));
  afterAll(() => lab.stop());

  beforeEach(({ skip }) => skip(fatal !== undefined, `the cluster did not recover from "${fatal}"`));
  afterEach(async ({ task }) => {
    if (task.result.state !== 'fail') return;
    console.error(`${task.result.errors[0].stack}\nThe logs are in ${await keepLogs(lab, ashlar)}`);
    await mend(lab, ashlar).catch(() => (fatal = task.name));
  });

  for (const scenario of scenarios) describe(scenario.name, () => scenario(lab, ashlar, kept));
}
