import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { MiB } from '../../dist/base/geometry.js';
import { scratchDir, sharedCluster } from '../cluster/fixtures.js';

const moduleOf = (name) => JSON.stringify(new URL(`../../dist/base/${name}.js`, import.meta.url).href);
const GROW = `
  import { getHeapSpaceStatistics } from 'node:v8';
  import { limitYoungGeneration } from ${moduleOf('young-generation')};
  limitYoungGeneration();
  // V8 would learn to make literals in the old generation.
  class Survivor { alive = true; }
  const survivors = Array(1e6);
  for (let n = 0; n < 2e7; n++) survivors[n % survivors.length] = new Survivor();
  const { space_size } = getHeapSpaceStatistics().find((it) => it.space_name === 'new_space');
  console.log(JSON.stringify({ bytes: space_size, args: process.argv.slice(2) }));
`;

const CHURN = `
  import { GCProfiler } from 'node:v8';
  import { tuneMemory } from ${moduleOf('memory')};
  import { limitYoungGeneration } from ${moduleOf('young-generation')};
  limitYoungGeneration();
  tuneMemory();
  const profiler = new GCProfiler();
  profiler.start();
  for (let n = 0; n < 2 ** 15; n++) Buffer.allocUnsafeSlow(2 ** 15);
  console.log(JSON.stringify(profiler.stop().statistics.map((it) => it.gcType)));
`;

/** Of 80 MiB in holes and 16 in spare buffers, more than the holes alone. */
const SHED_MIB = 88;
// Leaves holes in malloc's memory and spare buffers behind, and stays busy until they have gone or a minute has passed.
const MOVE_ON = `
  import { setImmediate } from 'node:timers/promises';
  import { runInNewContext } from 'node:vm';
  import { borrow, giveBack } from ${moduleOf('buffers')};
  import { tuneMemory } from ${moduleOf('memory')};
  tuneMemory();
  const collect = runInNewContext('gc');
  const MiB = 2 ** 20;
  Array.from({ length: 16 }, () => borrow(MiB).fill(1)).forEach(giveBack);
  const filled = () => Array.from({ length: 100 }, (_, n) => Buffer.allocUnsafeSlow(MiB).fill(n));
  const kept = (() => filled().filter((_, n) => n % 5 === 4))();
  collect();
  let most = 0;
  function shedMiB() {
    const now = process.memoryUsage.rss();
    most = Math.max(most, now);
    return (most - now) / MiB;
  }
  while (shedMiB() < ${SHED_MIB} && performance.now() < 60_000) await setImmediate();
  console.log(JSON.stringify({ shedMiB: shedMiB(), kept: kept.map((buffer) => buffer[MiB / 2]) }));
`;

// Lets 40 MiB of buffers die in the old generation, and waits until they have gone or 15 s have passed. Rest takes 30.
const CREEP = `
  import { setTimeout } from 'node:timers/promises';
  import { runInNewContext } from 'node:vm';
  import { tuneMemory } from ${moduleOf('memory')};
  tuneMemory();
  const collect = runInNewContext('gc');
  const heldMiB = () => process.memoryUsage().arrayBuffers / 2 ** 20;
  const buffers = Array.from({ length: 40 }, () => Buffer.allocUnsafeSlow(2 ** 20));
  collect();
  collect();
  buffers.length = 0;
  collect({ type: 'minor' });
  const before = heldMiB();
  for (let waits = 0; waits < 150 && heldMiB() > 8; waits++) await setTimeout(100);
  console.log(JSON.stringify({ before, after: heldMiB() }));
`;

function run(program, args = [], NODE_OPTIONS = '') {
  const file = join(scratchDir(), 'program.mjs');
  writeFileSync(file, program);
  return JSON.parse(execFileSync(process.execPath, [file, ...args], { env: { ...process.env, NODE_OPTIONS } }));
}

const cluster = sharedCluster({ managers: 1 });

const NEEDS_LIMIT = parseInt(process.versions.v8) >= 13;

test('the young generation is bounded, and the arguments stay as they were', () => {
  const args = ['--name', 'a "b" $c', ''];
  expect(run(GROW, args)).toEqual({ bytes: (NEEDS_LIMIT ? 16 : 32) * MiB, args });
});

test("the user's own size is kept", () => expect(run(GROW, [], '--max_semi_space_size=4').bytes).toBe(8 * MiB));

test('a GiB of short-lived buffers is freed by minor collections', () => {
  const collections = run(CHURN);
  expect(collections).toContain('Scavenge');
  expect(collections.filter((type) => type !== 'Scavenge').length).toBeLessThan(3);
});

test('chunk servers and gateways are limited where V8 needs it, under the ids that they were started with', () => {
  for (const name of ['chunk-0', 'gateway-0']) {
    const args = readFileSync(`/proc/${cluster.process(name).pid}/cmdline`, 'utf8').split('\0');
    expect(args.includes('--max-semi-space-size=8')).toBe(NEEDS_LIMIT);
  }
});

test('a busy process gives back the memory that its last kind of load has left', () => {
  const { shedMiB, kept } = run(MOVE_ON);
  expect(shedMiB).toBeGreaterThanOrEqual(SHED_MIB);
  expect(kept).toEqual(Array.from({ length: 20 }, (_, n) => 5 * n + 4));
});

test('buffers that die old are collected before V8 would', () => {
  const { before, after } = run(CREEP);
  expect(before).toBeGreaterThanOrEqual(40);
  expect(after).toBeLessThanOrEqual(8);
});
