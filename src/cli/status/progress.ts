import { setTimeout as sleep } from 'node:timers/promises';
import type { Admin } from '../../admin/api.js';
import type { Progress } from './advice.js';

const LOOK_MS = 1000;
const LOOKS = 3;

/** While chunks are being copied, this watches for a moment to learn how fast. */
export async function watchRepairs(admin: Pick<Admin, 'repairs'>): Promise<Progress> {
  const first = await admin.repairs();
  const began = performance.now();
  let last = first;
  for (
    let looks = 0;
    looks < LOOKS && last.remainingBytes > 0 && last.remainingBytes >= first.remainingBytes;
    looks++
  ) {
    await sleep(LOOK_MS);
    last = await admin.repairs();
  }
  const rate = (first.remainingBytes - last.remainingBytes) / (performance.now() - began);
  return { ...last, remainingMs: last.copyingChunks > 0 && rate > 0 ? Math.ceil(last.remainingBytes / rate) : null };
}
