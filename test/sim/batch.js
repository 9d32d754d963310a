import { setImmediate } from 'node:timers/promises';
import { marks } from '../../dist/base/marks.js';
import { openLog } from '../../dist/replicated-log/log.js';
import { runClusterSchedule } from './cluster/schedule.js';
import { runLogSchedule } from './log/schedule.js';

/** The managers' log is also run alone, under far more faults of its own, for one seed in this many. */
const LOG_EVERY = 4;

// Pages of the simulated disks then come from a pool, which is much cheaper than one allocation each.
Buffer.poolSize = 2 ** 18;

let stray;
for (const event of ['unhandledRejection', 'uncaughtException']) process.on(event, (error) => (stray ??= error));

/** Node reports an unhandled rejection only when its event loop turns, which a schedule never lets it do. */
async function watched(schedule) {
  stray = undefined;
  const [outcome] = await Promise.allSettled([schedule]);
  await setImmediate();
  if (stray || outcome.status === 'rejected') throw stray ?? outcome.reason;
  return outcome.value;
}

/** Runs the seeds from `from` on. `only` is 'cluster', 'log' or undefined. */
export async function runBatch({ from, count, only }, print) {
  const totals = { schedules: 0, logSchedules: 0, unhealed: 0, requests: 0, events: 0, simulatedMs: 0 };
  const failures = [];
  marks.clear();
  for (let seed = from; seed < from + count; seed++) {
    let part = 'log';
    try {
      if (only === 'log' || (!only && seed % LOG_EVERY === 0)) {
        totals.logSchedules++;
        await watched(runLogSchedule(openLog, seed, print));
      }
      if (only === 'log') continue;
      part = 'cluster';
      totals.schedules++;
      for (const [key, amount] of Object.entries(await watched(runClusterSchedule(seed, print)))) totals[key] += amount;
    } catch (error) {
      failures.push({ seed, part, message: error.message, stack: error.stack });
    }
  }
  return { totals, failures, marks: [...marks] };
}
