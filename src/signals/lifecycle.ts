import { randomInt } from 'node:crypto';
import { systemClock } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import { exitCodeOf } from '../base/exit-codes.js';
import type { Surroundings } from '../base/process.js';
import { createLog } from './process.js';

/**
 * The real machine, for a storage process. SIGTERM ends the process at once: all that it has acknowledged is on
 * stable storage, so a clean shutdown would only be a second, less tested way to stop.
 */
export function becomeProcess(role: string): Surroundings & { onFatal: (error: Error) => never } {
  for (const signal of ['SIGTERM', 'SIGINT']) process.once(signal, () => process.exit(0));
  return {
    clock: systemClock,
    // Identities are drawn from it, so it must differ between machines that boot alike.
    random: () => randomInt(2 ** 47) / 2 ** 47,
    log: createLog(role),
    onFatal(error) {
      process.stderr.write(`ashlar: ${messageOf(error)}\n`);
      process.exit(exitCodeOf(error));
    },
  };
}
