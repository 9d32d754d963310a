import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { scratchDir } from '../cluster/fixtures.js';
import { run } from './tools.js';

const MODEL = 'epoch-change.pml';

/** Searches every state of the model, or up to the first that fails an assertion. */
async function search(...switches) {
  const options = { cwd: scratchDir() };
  copyFileSync(join(import.meta.dirname, '../model', MODEL), join(options.cwd, MODEL));
  await run('spin', [...switches.map((name) => `-D${name}`), '-a', MODEL], options);
  await run('gcc', ['-O1', '-w', '-DSAFETY', '-DNOREDUCE', '-o', 'pan', 'pan.c'], options);
  const report = await run('./pan', ['-E', '-n', '-w24'], options);
  return {
    violated: /assertion violated +(.*) \(at depth/.exec(report)?.[1],
    errors: Number(/errors: (\d+)/.exec(report)[1]),
    complete: !/Search not completed|too small|out of memory/.test(report),
    states: Number(/(\S+) states, stored/.exec(report)[1]),
  };
}

describe.each(['MIRROR', 'QUORUM'])('the change of epoch under %s', (protocol) => {
  test('loses no acknowledged write, and serves no stale read', async () => {
    const { states, ...outcome } = await search(protocol);
    expect(outcome).toEqual({ violated: undefined, errors: 0, complete: true });
    console.log(`${protocol}: ${states} states`);
  });

  test('loses a write without the seal', async () => {
    expect((await search(protocol, 'NO_SEAL')).violated).toMatch(/lostWrite/);
  });

  test('serves a stale read without the wait for leases', async () => {
    expect((await search(protocol, 'NO_WAIT')).violated).toMatch(/staleRead/);
  });
});
