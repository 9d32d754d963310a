// The simulator's command line: see docs/simulator.md.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { Command, InvalidArgumentError, Option } from 'commander';
import { recoveryPaths } from './recovery-paths.js';

const BATCH = 50;
/** A shorter run may miss a rare recovery path by chance, so it only reports it. */
const ENOUGH_FOR_EVERY_PATH = 3000;

const atLeast = (least) => (text) => {
  if (!/^\d{1,15}$/.test(text) || Number(text) < least)
    throw new InvalidArgumentError(`Give a whole number from ${least} up.`);
  return Number(text);
};

const options = new Command('npm run sim --')
  .addOption(
    new Option('--seed <n>', 'replay one seed, with a trace').argParser(atLeast(0)).conflicts(['from', 'count']),
  )
  .option('--messages', 'trace every message too')
  .option('--from <n>', 'the first seed', atLeast(0), 0)
  .option('--count <n>', 'how many seeds', atLeast(1), ENOUGH_FOR_EVERY_PATH)
  .option('--jobs <n>', 'how many processes', atLeast(1), 1)
  .option('--max-failures <n>', 'stop after this many', atLeast(1), 10)
  .addOption(
    new Option('--only <part>', "run only whole clusters, or only the managers' log").choices(['cluster', 'log']),
  )
  .parse()
  .opts();

async function replay({ seed, only, messages }) {
  const { runBatch } = await import('./batch.js');
  const brief = (_, value) => (value?.type === 'Buffer' ? `${value.data.length} bytes` : value);
  const print = (time, who, what, fields) =>
    console.log(
      `${time.toFixed(3).padStart(10)} ${who.padEnd(9)} ${what} ${fields ? JSON.stringify(fields, brief) : ''}`,
    );
  const { failures } = await runBatch({ from: seed, count: 1, only }, Object.assign(print, { messages }));
  console.log(failures[0]?.stack ?? `seed ${seed}: no violation`);
  return failures.length === 0;
}

async function explore({ from, count, jobs, only, maxFailures }) {
  const totals = {};
  const reached = new Map(recoveryPaths(join(import.meta.dirname, '../../src')).map((path) => [path, 0]));
  const began = performance.now();
  let failed = 0;
  let next = from;
  const work = async () => {
    // Most of a schedule's objects die with it, and a large young generation spares them a copy.
    const execArgv = ['--min-semi-space-size=16', '--single-threaded-gc'];
    const worker = fork(join(import.meta.dirname, 'worker.js'), { execArgv });
    const died = () => worker.emit('error', new Error('a simulator process died'));
    worker.on('exit', died);
    while (next < from + count && failed < maxFailures) {
      worker.send({ from: next, count: Math.min(BATCH, from + count - next), only });
      next += BATCH;
      if (process.stderr.isTTY) process.stderr.write(`seed ${next - BATCH}\r`);
      const [result] = await once(worker, 'message');
      for (const [key, amount] of Object.entries(result.totals)) totals[key] = (totals[key] ?? 0) + amount;
      for (const [path, times] of result.marks) reached.set(path, reached.get(path) + times);
      for (const { seed, part, message } of result.failures) {
        if (failed++ < maxFailures) console.log(`FAILED --seed ${seed} --only ${part}: ${message.split('\n')[0]}`);
      }
    }
    worker.off('exit', died).disconnect();
  };
  await Promise.all(Array.from({ length: jobs }, work));

  for (const [path, times] of reached) console.log(`${String(times).padStart(10)}  ${path}`);
  const seconds = (ms) => `${(ms / 1000).toFixed(0)} s`;
  console.log(
    `${totals.schedules} cluster schedules and ${totals.logSchedules} of the log alone in ${seconds(performance.now() - began)}: ` +
      `${failed} failed\n${totals.requests} requests checked, ${totals.events} events, ${seconds(totals.simulatedMs)} simulated; ` +
      `${totals.unhealed} schedules harmed a last copy and did not heal`,
  );
  const missed = [...reached].filter(([, times]) => times === 0).map(([path]) => path);
  if (missed.length > 0 && !only) console.log(`never reached: ${missed.join(', ')}`);
  return failed === 0 && (missed.length === 0 || count < ENOUGH_FOR_EVERY_PATH || only !== undefined);
}

process.exitCode = (await (options.seed === undefined ? explore(options) : replay(options))) ? 0 : 1;
