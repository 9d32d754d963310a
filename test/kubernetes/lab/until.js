import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

/** Polls until `attempt` neither throws nor returns false, and gives its result. */
export async function until(what, attempt, { seconds = 180, everyMs = 500 } = {}) {
  for (const deadline = performance.now() + seconds * 1000; ; await sleep(everyMs)) {
    let last = '';
    try {
      const result = await attempt();
      if (result !== false) return result;
    } catch (error) {
      last = `: ${error.message}`;
    }
    if (performance.now() > deadline) throw new Error(`waited ${seconds} s for ${what}${last}`);
  }
}

/** Seconds on a clock that every node shares with the machine. */
export const now = () => parseFloat(readFileSync('/proc/uptime', 'utf8'));
