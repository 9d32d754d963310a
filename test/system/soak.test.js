import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { temporaryDir } from '../cluster/harness.js';
import { DECK_SIZE } from '../soak/plan.js';
import { run } from './tools.js';

const SOAK = join(import.meta.dirname, '../soak/main.js');

test('every kind of fault strikes every role, and nothing acknowledged is lost', async () => {
  await run(process.execPath, [SOAK, '--seed', 1, '--faults', 2 * DECK_SIZE]);
  const result = JSON.parse(readFileSync(join(import.meta.dirname, '../../results/soak-1.json'), 'utf8'));
  expect(result.faults).toBe(2 * DECK_SIZE);
  expect(result.byKind).toHaveLength(18);
  const { droppedPackets, lostSectors } = result.effects;
  for (const [name, count] of Object.entries({ ...result.load, droppedPackets, lostSectors })) {
    expect(count, name).toBeGreaterThan(0);
  }
});

test('the rig catches chunk servers that skip their syncs', async () => {
  const results = temporaryDir();
  onTestFinished(() => rmSync(results, { recursive: true }));
  const soak = run(process.execPath, [SOAK, '--seed', 1, '--skip-syncs', '--results', results]);
  await expect(soak).rejects.toThrow(/FAILED.* the block at \d+ holds writes/);
});
