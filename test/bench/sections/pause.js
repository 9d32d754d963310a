import { setTimeout as sleep } from 'node:timers/promises';
import { GiB } from '../../../dist/base/geometry.js';
import { table } from '../../../dist/cli/output.js';
import { Workload } from '../../cluster/workload.js';
import { VOLUME, withCluster } from '../systems/ashlar.js';

const FAULTS = { killed: ['kill', 'start'], frozen: ['freeze', 'thaw'] };

/** The slowest request of a verifying client when a replica fails, and when it returns. Each run takes another. */
const pauseOf =
  (protocol, targetMs) =>
  ({ newDir, runs, seconds, size = GiB }) =>
    withCluster(newDir(), size, { parameters: { protocol } }, async (_, cluster) => {
      const client = await cluster.connect(VOLUME);
      const load = new Workload(size).start(client);
      await load.progress();

      async function longestWait(change, health) {
        load.longestMs = 0;
        await change();
        await cluster.untilHealth(VOLUME, health);
        await sleep((seconds * 1000) / 4);
        // A request counts when it ends, so those in flight must.
        await load.stop();
        const longest = Math.round(load.longestMs);
        await load.start(client).progress();
        return longest;
      }

      const longestMs = {};
      for (const [fault, [fail, restore]] of Object.entries(FAULTS)) {
        const [away, back] = [(longestMs[fault] = []), (longestMs[`${fault}, returning`] = [])];
        for (let run = 0; run < runs; run++) {
          const victim = `chunk-${run % 3}`;
          away.push(await longestWait(() => cluster[fail](victim), 'degraded'));
          back.push(await longestWait(() => cluster[restore](victim), 'healthy'));
        }
      }
      await load.stop();
      await load.verify(client);
      await client.close();

      const rows = Object.entries(longestMs).map(([fault, waits]) => [fault, Math.max(...waits), waits.join(', ')]);
      return {
        figures: { longestMs, targetMs },
        text: table([['A replica is', `Longest pause (ms; target: at most ${targetMs})`, 'Each run'], ...rows]),
        met: rows.every(([, longest]) => longest <= targetMs),
      };
    });

export const pause = pauseOf('mirror', 3000);
export const quorumPause = pauseOf('quorum', 250);
