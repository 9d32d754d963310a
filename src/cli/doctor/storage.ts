import type { Admin } from '../../admin/api.js';
import { PROGRAM } from '../options.js';
import { some } from '../output.js';
import { verdictOn } from '../status/advice.js';
import { about, type Finding } from './finding.js';

const FILLING = 0.85;
/** From here on a server takes no new replicas. */
const FULL = 0.95;

/** What the managers know to be wrong. */
export async function judgeStorage(admin: Admin): Promise<Finding[]> {
  const status = await admin.status();
  const { ok, warn, fail } = about('storage');
  const [tone, verdict] = verdictOn(status);
  const found = [{ good: ok, warn, bad: fail }[tone](verdict, `\`${PROGRAM} status\` says what it waits for`)];
  const down = {
    managers: status.managers.filter(({ inView }) => !inView).map(({ id }) => `manager-${id}`),
    'chunk servers': status.servers.filter(({ state }) => state === 'down').map(({ name }) => name),
    gateways: status.gateways.filter(({ alive }) => !alive).map(({ node }) => node),
  };
  for (const [kind, names] of Object.entries(down)) {
    if (names.length > 0) found.push(warn(`these ${kind} are down: ${some(names)}`, 'read their logs, and start them'));
  }
  for (const { name, usedBytes, capacityBytes } of status.servers) {
    const share = usedBytes / capacityBytes;
    const message = `the chunk server ${name} is ${Math.floor(100 * share)}% full`;
    if (share >= FILLING) found.push((share >= FULL ? fail : warn)(message, 'delete or trim volumes, or add a disk'));
  }
  return found;
}
