import { expect, test } from 'vitest';
import { openLog } from '../../../src/replicated-log/log.js';
import { runLogSchedule } from './schedule.js';

test('managers agree on one order, keep it, and go on once the faults end', async () => {
  let commands = 0;
  for (let seed = 0; seed < 150; seed++) {
    const group = await runLogSchedule(openLog, seed).catch((cause) => {
      throw new Error(`seed ${seed}: ${cause.message}`, { cause });
    });
    commands += group.order.length;
  }
  expect(commands).toBeGreaterThan(1000);
});
