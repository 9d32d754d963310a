import koffi from 'koffi';
import type { Log } from './log.js';

const PR_SET_IO_FLUSHER = 57;
/** The setting is per thread. Idle threads of libuv's pool take work in turn, so this many calls reach them all. */
const POOL_CALLS = 128;

/**
 * Tells Linux that this process serves a block device, so that its allocations never wait for writeback, which
 * could be waiting for this very process. Threads started later inherit the setting.
 */
export function becomeIoFlusher(log: Log): void {
  if (process.platform !== 'linux') return;
  const prctl = koffi.load(null).func('int prctl(int, unsigned long, unsigned long, unsigned long, unsigned long)');
  if (prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) !== 0) {
    return log.warn(
      { errno: koffi.errno() },
      'cannot set PR_SET_IO_FLUSHER, which needs CAP_SYS_RESOURCE and Linux 5.6: ' +
        'volumes mounted on this node may stall when memory is short',
    );
  }
  const setInPool = (left: number): void => {
    if (left > 0) prctl.async(PR_SET_IO_FLUSHER, 1, 0, 0, 0, () => setInPool(left - 1));
  };
  setInPool(POOL_CALLS);
}
