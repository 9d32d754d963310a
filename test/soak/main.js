// Real processes under verifying load, through real faults. Needs root.
import { spawn } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { chmodSync, cpSync, existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { temporaryDir } from '../cluster/harness.js';
import { run } from '../system/tools.js';

const USAGE = `usage: npm run soak -- [--faults N] [--seed N] [--results DIR] [--skip-syncs]
  --faults N     how many faults to cause (1000)
  --seed N       fixes the faults, though not their timing against the load (random)
  --results DIR  for the JSON result, and the logs of a failure (results)
  --skip-syncs   cut the power of chunk servers that do not sync, to see the run fail`;

function readOptions() {
  try {
    const text = { type: 'string' };
    const { values } = parseArgs({
      options: { faults: text, seed: text, results: text, 'skip-syncs': { type: 'boolean' } },
    });
    const whole = (name, fallback) => {
      if (/^\d{1,9}$/.test(values[name] ?? '0')) return Number(values[name] ?? fallback);
      throw new Error(`--${name} takes a whole number below a billion, not ${values[name]}`);
    };
    return {
      faults: whole('faults', 1000),
      seed: whole('seed', randomInt(10 ** 9)),
      results: values.results ?? join(import.meta.dirname, '../../results'),
      skipSyncs: values['skip-syncs'],
    };
  } catch (error) {
    console.error(`${error.message}\n${USAGE}`);
    process.exit(2);
  }
}

function print({ byKind, longestMixedPauseMs, load, effects }) {
  const line = (kind, target, ...figures) =>
    console.log(kind.padEnd(19) + target.padEnd(14) + figures.map((text) => String(text).padStart(15)).join(''));
  const seconds = (ms) => (ms === undefined ? '-' : `${(ms / 1000).toFixed(2)} s`);
  line('\nfault'.padEnd(20), 'of', 'count', 'alone', 'longest pause', 'in a fault of');
  for (const { kind, target, count, alone, longestPauseMs, thatFaultMs } of byKind) {
    line(kind, target, count, alone, seconds(longestPauseMs), seconds(thatFaultMs));
  }
  console.log('\nPauses are of NBD clients, in faults that struck a whole cluster alone.');
  console.log(
    `In the others, which may leave too few copies to go on, the longest was ${seconds(longestMixedPauseMs)}.`,
  );
  for (const [name, count] of Object.entries({ ...load, ...effects })) {
    console.log(`${String(count).padStart(10)} ${name.replace(/[A-Z]/g, (letter) => ` ${letter.toLowerCase()}`)}`);
  }
}

const { results, ...options } = readOptions();
const dir = temporaryDir();
// PostgreSQL runs as its own user.
chmodSync(dir, 0o711);
console.log(`seed ${options.seed}, in ${dir}`);
const command = ['unshare', '--net', process.execPath, join(import.meta.dirname, 'rig.js')];
const rig = spawn('setpriv', ['--pdeathsig', 'TERM', ...command, JSON.stringify({ dir, ...options })], {
  stdio: 'inherit',
  detached: true,
});
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => rig.kill(signal));
await once(rig, 'exit');

const resultPath = join(dir, 'result.json');
const result = existsSync(resultPath) ? JSON.parse(readFileSync(resultPath, 'utf8')) : { violation: 'the rig died' };
const name = join(results, `soak-${options.seed}`);
mkdirSync(results, { recursive: true });
writeFileSync(`${name}.json`, `${JSON.stringify(result, null, 2)}\n`);
if (result.byKind) print(result);
if (result.violation) {
  rmSync(`${name}-logs`, { recursive: true, force: true });
  if (existsSync(join(dir, 'logs'))) cpSync(join(dir, 'logs'), `${name}-logs`, { recursive: true });
  console.log(`\nFAILED with seed ${options.seed}: ${result.violation}\nThe logs are in ${name}-logs.`);
  process.exitCode = 1;
} else {
  console.log(`\n${result.faults} faults in ${result.seconds} s, no violation: ${name}.json`);
}
await run('umount', ['--lazy', join(dir, 'database', 'mnt')]).catch(() => {});
rmSync(dir, { recursive: true, force: true, maxRetries: 5 });
