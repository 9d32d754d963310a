// What the machine and its processes spend, by the kernel's accounts.
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { run } from './programs.js';

const TICK_MICROSECONDS = 10_000;
const SECTOR = 512;
const QUIET = { ms: 500, bytes: 512 * 1024, mostLooks: 10 };
const PROBE = {
  everyMs: 500,
  text: JSON.stringify(Array.from({ length: 1500 }, (_, n) => ({ n, name: `item ${n}`, pair: [n, n] }))),
};

const numbersIn = (file) => readFileSync(file, 'utf8').split('\n')[0].match(/\d+/g).map(Number);

function diskStatistics(dir) {
  const { dev } = statSync(dir);
  const file = `/sys/dev/block/${(dev >> 8) & 0xfff}:${(dev & 0xff) | ((dev >>> 12) & 0xfff00)}/stat`;
  if (!existsSync(file)) throw new Error(`${dir} is not on a plain block device, so its traffic cannot be counted`);
  return numbersIn(file);
}

function sample(dir) {
  const [user, nice, system, , , irq, softIrq] = numbersIn('/proc/stat');
  const disk = diskStatistics(dir);
  return {
    cpuMicroseconds: (user + nice + system + irq + softIrq) * TICK_MICROSECONDS,
    diskReadBytes: disk[2] * SECTOR,
    diskWrittenBytes: disk[6] * SECTOR,
  };
}

/** The `result` of `work`, with the CPU time of the whole machine and the traffic of the disk under `dir` meanwhile. */
export async function metered(dir, work) {
  const before = sample(dir);
  const result = await work();
  const spent = Object.entries(sample(dir)).map(([name, value]) => [name, value - before[name]]);
  return { result, ...Object.fromEntries(spent) };
}

/** Lets the work that one run has put off end before the next begins. It gives up after some seconds. */
export async function untilDiskIsQuiet(dir) {
  for (let looks = 0; looks < QUIET.mostLooks; looks++) {
    const { diskReadBytes, diskWrittenBytes } = await metered(dir, () => sleep(QUIET.ms));
    if (diskReadBytes + diskWrittenBytes < QUIET.bytes) return;
  }
}

/**
 * How often a core could do a fixed piece of work in a second of its time, sampled over `ms`. On a virtual machine that
 * depends on the host's other guests. The samples take about a thousandth of two cores.
 */
export async function coreSpeedOver(ms) {
  const end = performance.now() + ms;
  let samples = 0;
  let microseconds = 0;
  do {
    const before = process.cpuUsage();
    JSON.parse(PROBE.text);
    const { user, system } = process.cpuUsage(before);
    samples++;
    microseconds += user + system;
    await sleep(Math.max(0, Math.min(PROBE.everyMs, end - performance.now())));
  } while (performance.now() < end);
  return samples / (microseconds / 1e6);
}

/** A process's resident memory, now and at its peak. */
export function memoryOf(pid) {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8');
  const bytes = (field) => Number(new RegExp(`${field}:\\s+(\\d+)`).exec(status)[1]) * 1024;
  return { residentBytes: bytes('VmRSS'), peakBytes: bytes('VmHWM') };
}

/** What a process has had from the disk. */
export const bytesReadBy = (pid) => Number(/^read_bytes: (\d+)/m.exec(readFileSync(`/proc/${pid}/io`, 'utf8'))[1]);

/** Drops the files under `dir` from the page cache. */
export async function evict(dir) {
  await run('sync', ['--file-system', dir]);
  for (const entry of readdirSync(dir, { recursive: true, withFileTypes: true })) {
    const file = join(entry.parentPath, entry.name);
    if (entry.isFile()) await run('dd', [`if=${file}`, 'iflag=nocache', 'count=0', 'status=none']);
  }
}
