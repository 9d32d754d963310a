import type { Clock } from './clock.js';
import type { Log } from './log.js';
import type { Random } from './random.js';

/** What a process is given in place of the machine, besides its disk and network. */
export interface Surroundings {
  clock: Clock;
  random: Random;
  log: Log;
}
