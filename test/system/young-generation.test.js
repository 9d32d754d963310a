import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { MiB } from '../../dist/base/geometry.js';
import { scratchDir, sharedCluster } from '../cluster/fixtures.js';

const MODULE = new URL('../../dist/base/young-generation.js', import.meta.url).href;
const PROGRAM = `
  import { getHeapSpaceStatistics } from 'node:v8';
  import { limitYoungGeneration } from ${JSON.stringify(MODULE)};
  limitYoungGeneration();
  // V8 would learn to make literals in the old generation.
  class Survivor { alive = true; }
  const survivors = Array(1e6);
  for (let n = 0; n < 2e7; n++) survivors[n % survivors.length] = new Survivor();
  const { space_size } = getHeapSpaceStatistics().find((it) => it.space_name === 'new_space');
  console.log(JSON.stringify({ bytes: space_size, args: process.argv.slice(2) }));
`;

function grow(args, NODE_OPTIONS = '') {
  const file = join(scratchDir(), 'grow.mjs');
  writeFileSync(file, PROGRAM);
  return JSON.parse(execFileSync(process.execPath, [file, ...args], { env: { ...process.env, NODE_OPTIONS } }));
}

const cluster = sharedCluster({ managers: 1 });

const NEEDS_LIMIT = parseInt(process.versions.v8) >= 13;

test('the young generation is bounded, and the arguments stay as they were', () => {
  const args = ['--name', 'a "b" $c', ''];
  expect(grow(args)).toEqual({ bytes: (NEEDS_LIMIT ? 16 : 32) * MiB, args });
});

test("the user's own size is kept", () => expect(grow([], '--max_semi_space_size=4').bytes).toBe(8 * MiB));

test('chunk servers and gateways are limited where V8 needs it, under the ids that they were started with', () => {
  for (const name of ['chunk-0', 'gateway-0']) {
    const args = readFileSync(`/proc/${cluster.process(name).pid}/cmdline`, 'utf8').split('\0');
    expect(args.includes('--max-semi-space-size=8')).toBe(NEEDS_LIMIT);
  }
});
