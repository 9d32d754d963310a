import { setTimeout as sleep } from 'node:timers/promises';

const WARM_UP_MS = 1000;

/**
 * Keeps `depth` requests in flight, and resolves to how many end each second once the pipeline has filled. That is the
 * slope of a line fitted through their ends, which neither a few slow requests nor a burst at one edge will skew.
 */
export async function steadyRate(depth, seconds, request) {
  const ends = [];
  let [sent, running] = [0, true];
  const lanes = Promise.all(
    Array.from({ length: depth }, async () => {
      while (running) {
        await request(sent++);
        ends.push(performance.now());
      }
    }),
  );
  await Promise.race([lanes, sleep(depth > 1 ? WARM_UP_MS : 0)]);
  const before = Math.max(0, ends.length - 1);
  await Promise.race([lanes, sleep(seconds * 1000)]);
  running = false;
  await lanes;
  const window = ends.slice(before, Math.max(before + 2, ends.length - depth + 1));
  if (window.length < 2) throw new Error('too few requests ended to give a rate: raise --seconds');
  const middle = (window.length - 1) / 2;
  const sum = (term) => window.reduce((total, end, n) => total + term(n - middle, end - window[0]), 0);
  return (1000 * sum((n) => n * n)) / sum((n, ms) => n * ms);
}

/** The median time of a request that has the volume to itself. */
export async function latencyMs(count, request) {
  const times = [];
  while (times.length < count) {
    const started = performance.now();
    await request(times.length);
    times.push(performance.now() - started);
  }
  return median(times);
}

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(values.length - 1) >> 1] + sorted[values.length >> 1]) / 2;
}
