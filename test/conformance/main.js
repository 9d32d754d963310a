// `npm run test:conformance`: Kubernetes' external storage suite, against the chart on the lab's cluster.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Command } from 'commander';
import { count, flag } from '../../dist/cli/options.js';
import { attributesClass, installWithSnapshots, untilNothingIsLeft } from '../kubernetes/csi-lab.js';
import { Lab } from '../kubernetes/lab/lab.js';
import { conformanceTools } from '../kubernetes/lab/tools.js';
import { ROOT } from '../kubernetes/scenarios/ashlar.js';
import { storageClass } from '../kubernetes/scenarios/workloads.js';
import { loadSuiteImages } from './images.js';
import { ATTRIBUTES_CLASS, EXCLUDED, IMMEDIATE_CLASS, VARIANTS, XFS_CLASS } from './plan.js';
import { idOf, Suite } from './suite.js';

const pattern = flag((text) => new RegExp(text));
const earlierResults = flag((path) => {
  const { tests } = JSON.parse(readFileSync(path, 'utf8'));
  if (!Array.isArray(tests)) throw new Error('Give the results.json of an earlier run.');
  return tests;
});

const program = new Command('npm run test:conformance --')
  .option('--focus <pattern>', 'only the tests whose names match', pattern, /./)
  .option('--parallel <count>', 'how many tests run at once', count(1, 64), 12)
  .option('--minutes <count>', 'start no test after this long', count(1, 1440))
  .option('--resume <results.json>', 'keep what passed or was skipped in an earlier run', earlierResults)
  .parse();
const { focus, parallel, minutes = Infinity, resume = [] } = program.opts();

const dir = join(ROOT, 'results', `conformance-${new Date().toISOString().replace(/[-:]|\.\d+/g, '')}`);
mkdirSync(dir, { recursive: true });
const tools = await conformanceTools();
const suite = new Suite(tools, dir, VARIANTS);

const names = (await suite.list()).filter((name) => focus.test(name));
if (names.length === 0) program.error(`No test's name matches ${focus}.`);
const settled = ({ state }) => state === 'passed' || state === 'skipped';
const results = new Map(resume.map((test) => [test.name, test]));
for (const name of names) {
  const reason = EXCLUDED.find(([pattern]) => pattern.test(name))?.[1];
  if (reason) results.set(name, { name, state: 'skipped', reason });
  else if (!results.has(name)) results.set(name, { name, state: 'not run' });
}
// The longest first, and then in no order, so that a part of a run has tests of every kind.
const rank = (name) => `${/stress|in parallel/.test(name) ? 0 : 1}${idOf(name)}`;
const due = names.filter((name) => !settled(results.get(name))).sort((a, b) => rank(a).localeCompare(rank(b)));
const save = () => writeFileSync(join(dir, 'results.json'), JSON.stringify({ tests: [...results.values()] }, null, 2));

async function runSuite(lab) {
  const deadline = performance.now() + minutes * 60_000;
  await lab.start(3);
  const [ashlar] = await Promise.all([installWithSnapshots(lab), loadSuiteImages(lab, tools)]);
  await lab.apply(
    { ...storageClass(XFS_CLASS, { 'csi.storage.k8s.io/fstype': 'xfs' }), volumeBindingMode: 'WaitForFirstConsumer' },
    storageClass(IMMEDIATE_CLASS, {}),
    attributesClass(ATTRIBUTES_CLASS, { replicas: '2' }),
  );
  console.log(`Running ${due.length} tests in ${lab.dir}. The logs are in ${dir}.`);
  let failed = false;
  async function work() {
    while (due.length > 0 && performance.now() < deadline) {
      const test = await suite.run(lab, due.shift());
      results.set(test.name, test);
      save();
      console.log(`${test.state} in ${test.seconds} s: ${test.name}`);
      if (settled(test)) continue;
      failed = true;
      writeFileSync(`${test.log}.cluster`, await ashlar.describe());
    }
  }
  await Promise.all(Array.from({ length: parallel }, work));
  if (failed) return;
  await untilNothingIsLeft(lab, ashlar);
  console.log('No volume, snapshot, mount or loop device was left.');
}

function report() {
  const having = (state) => [...results.values()].filter((test) => test.state === state);
  const reasons = having('skipped').map(({ reason }) => reason);
  for (const reason of new Set(reasons))
    console.log(`skipped ${reasons.filter((r) => r === reason).length}: ${reason}`);
  for (const { name, reason, log } of having('failed')) console.log(`FAILED ${name}\n  ${reason}\n  ${log}`);
  console.log(['passed', 'failed', 'skipped', 'not run'].map((state) => `${having(state).length} ${state}`).join(', '));
  console.log(`The results are in ${join(dir, 'results.json')}`);
  if (having('failed').length + having('not run').length > 0) process.exitCode = 1;
}

const lab = new Lab();
try {
  if (due.length > 0) await runSuite(lab);
} finally {
  save();
  report();
  await lab.stop();
}
