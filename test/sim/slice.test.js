import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { recoveryPaths } from './recovery-paths.js';

const simulate = (...args) =>
  new Promise((resolve) => {
    const options = { maxBuffer: 2 ** 26 };
    execFile(process.execPath, [join(import.meta.dirname, 'main.js'), ...args], options, (error, stdout, stderr) =>
      resolve({ failed: error !== null, output: stdout + stderr }),
    );
  });

test('a slice of the schedules shows no violation', { timeout: 600_000 }, async () => {
  const { failed, output } = await simulate('--count', '400');
  expect(failed, output).toBe(false);
  expect(output).toMatch(/^400 cluster schedules .* 0 failed$/m);
});

test('a seed replays message for message, and another seed does not', async () => {
  const [first, again, other] = await Promise.all(
    ['8', '8', '9'].map((seed) => simulate('--seed', seed, '--messages')),
  );
  expect(first.output).toMatch(/"type":"prewrite"/);
  expect(again.output === first.output).toBe(true);
  expect(other.output === first.output).toBe(false);
});

test('a seed runs the same alone as after others', async () => {
  const events = async (from, count) =>
    Number(/(\d+) events/.exec((await simulate('--from', from, '--count', count)).output)[1]);
  expect((await events('0', '10')) + (await events('10', '10'))).toBe(await events('0', '20'));
});

test('recovery paths are found in the sources, also where a call chooses between two', () => {
  const paths = recoveryPaths(join(import.meta.dirname, '../../src'));
  expect(paths).toEqual(expect.arrayContaining(['lcr.torn-tail', 'layout.resync', 'layout.new-copy']));
});
