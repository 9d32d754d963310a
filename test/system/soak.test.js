import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { temporaryDir } from '../cluster/harness.js';
import { DECK_SIZE } from '../soak/plan.js';
import { run } from './tools.js';

const SOAK = join(import.meta.dirname, '../soak/main.js');
const SEED = 3;

test('every kind of fault strikes every role, and nothing acknowledged is lost', async ({ signal }) => {
  // Kept, for the logs of a failure.
  const results = join(import.meta.dirname, '../../results/slice');
  await run(process.execPath, [SOAK, '--seed', SEED, '--faults', DECK_SIZE, '--results', results], { signal });
  const result = JSON.parse(readFileSync(join(results, `soak-${SEED}.json`), 'utf8'));
  expect(result.faults).toBe(DECK_SIZE);
  const { droppedPackets, lostSectors, degradations } = result.effects;
  for (const [name, count] of Object.entries({ ...result.load, droppedPackets, lostSectors, degradations })) {
    expect(count, name).toBeGreaterThan(0);
  }
});

test('the rig catches chunk servers that skip their syncs', async ({ signal }) => {
  const results = temporaryDir();
  onTestFinished(() => rmSync(results, { recursive: true }));
  const soak = run(process.execPath, [SOAK, '--seed', SEED, '--skip-syncs', '--results', results], { signal });
  await expect(soak).rejects.toThrow(/FAILED.* the block at \d+ holds writes/);
});
