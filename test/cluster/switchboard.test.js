// A switchboard is called outside Node's own callback scope, so these run in a process that does nothing else.
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchDir } from './fixtures.js';

const moduleOf = (name) => JSON.stringify(new URL(`../../dist/net/${name}.js`, import.meta.url).href);

/** Runs `filled` on a line's first input, after which only the line keeps the process alive. */
function runWith(filled) {
  const program = `
    import { connect, createServer } from 'node:net';
    import { Line } from ${moduleOf('line')};
    import { sharedSwitchboard } from ${moduleOf('switchboard')};
    const server = createServer({ pauseOnConnect: true }, (socket) => {
      new Line(sharedSwitchboard(), socket, { space: () => Buffer.alloc(64), filled: ${filled} });
      server.close();
      setTimeout(() => client.write('x'), 20);
    }).listen(process.argv[1]);
    const client = connect(process.argv[1]).unref();
  `;
  const args = ['--input-type=module', '--eval', program, join(scratchDir(), 'socket')];
  return spawnSync(process.execPath, args, { encoding: 'utf8', timeout: 30_000 });
}

test('an exception while input is handled ends the process', () => {
  const { status, stderr } = runWith("() => { throw new Error('a bug'); }");
  expect(status).toBe(1);
  expect(stderr).toContain('Error: a bug');
});

test('a promise that input settles goes on with no further input', () => {
  expect(runWith('() => Promise.resolve().then(() => process.exit(7))').status).toBe(7);
});
