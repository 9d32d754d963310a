// `npm run bench`: measures speed beside other systems, and the targets for surviving faults.
import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, statfsSync, writeFileSync } from 'node:fs';
import { cpus, release, totalmem } from 'node:os';
import { join } from 'node:path';
import { Command } from 'commander';
import { count, flag, list, size } from '../../dist/cli/options.js';
import { claims } from './sections/claims.js';
import { cold } from './sections/cold.js';
import { contention } from './sections/contention.js';
import { crowd } from './sections/crowd.js';
import { evictions } from './sections/evictions.js';
import { failover } from './sections/failover.js';
import { footprint } from './sections/footprint.js';
import { mounted } from './sections/mounted.js';
import { pause, quorumPause } from './sections/pause.js';
import { protocols } from './sections/protocols.js';
import { rebuild } from './sections/rebuild.js';
import { resync } from './sections/resync.js';
import { scale } from './sections/scale.js';
import { dissemination, ring, spread } from './sections/shaped.js';
import { sizes } from './sections/sizes.js';
import { snapshots } from './sections/snapshots.js';
import { speed } from './sections/speed.js';
import { sustained } from './sections/sustained.js';
import { throng } from './sections/throng.js';
import { SYSTEMS } from './systems/all.js';

/** Each resolves to its `figures`, their `text`, and perhaps a `chart` and whether its target was `met`. */
const SECTIONS = {
  speed,
  mounted,
  cold,
  sustained,
  crowd,
  throng,
  sizes,
  footprint,
  pause,
  evictions,
  resync,
  rebuild,
  scale,
  'quorum-pause': quorumPause,
  protocols,
  contention,
  ring,
  dissemination,
  spread,
  snapshots,
  failover,
  claims,
};
const TMPFS_MAGIC = 0x01021994;

const someOf = (known) =>
  flag((text) => {
    const names = list(text);
    if (names.length > 0 && names.every((name) => Object.hasOwn(known, name))) return names;
    throw new Error(`Choose from ${Object.keys(known).join(', ')}.`);
  });

const program = new Command('npm run bench --')
  .option('--only <sections>', 'the sections to run', someOf(SECTIONS), Object.keys(SECTIONS))
  .option(
    '--systems <names>',
    'the systems that `speed`, `cold`, `sustained` and `sizes` measure',
    someOf(SYSTEMS),
    Object.keys(SYSTEMS),
  )
  .option('--seconds <count>', 'the length of a run', count(1, 3600), 8)
  .option('--runs <count>', 'how many runs make a figure', count(1, 99), 3)
  .option(
    '--size <size>',
    'of every volume, for a quick trial (default: 1Gi; 4Gi for resync; 256Mi for protocols; 128Mi for rebuild; 1Gi and 10Gi for snapshots; 512Gi for footprint)',
    size,
  )
  .option(
    '--link <Mbit/s>',
    'the rate of a link (default: 20 for ring, 100 for dissemination, 10 for spread)',
    count(1, 100_000),
  )
  .option('--dir <dir>', 'a directory on the disk to measure', '/var/tmp')
  .parse();
const { only, dir, ...settings } = program.opts();
if (statfsSync(dir).type === TMPFS_MAGIC)
  program.error(`${dir} is in memory, where syncs are free: give another --dir`);

const scratch = mkdtempSync(join(dir, 'ashlar-bench-'));
process.on('exit', () => rmSync(scratch, { recursive: true, force: true, maxRetries: 5 }));
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));
const newDir = () => mkdtempSync(join(scratch, 'run-'));

const results = {
  date: new Date().toISOString(),
  machine: { cpu: cpus()[0]?.model, cores: cpus().length, memoryBytes: totalmem(), kernel: release() },
  versions: { node: process.version, fio: execFileSync('fio', ['--version'], { encoding: 'utf8' }).trim() },
  settings,
  sections: {},
};
const resultsDir = join(import.meta.dirname, '../../results');
const file = join(resultsDir, `bench-${results.date.replace(/[-:]|\.\d+/g, '')}.json`);
mkdirSync(resultsDir, { recursive: true });

for (const name of only) {
  console.log(`\n== ${name}`);
  const { figures, text, chart, met } = await SECTIONS[name]({ ...settings, newDir });
  console.log(met === undefined ? text : `${text}\nThe target is ${met ? 'met' : 'MISSED'}.`);
  if (met === false) process.exitCode = 1;
  if (chart) writeFileSync(join(resultsDir, `${name}.svg`), chart);
  results.sections[name] = { ...figures, met };
  writeFileSync(file, `${JSON.stringify(results, null, 2)}\n`);
}
console.log(`\nThe figures are in ${file}`);
