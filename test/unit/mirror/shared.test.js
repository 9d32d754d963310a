import { expect, test } from 'vitest';
import { Stage } from './stage.js';

const commits = ({ type }) => type === 'commit';

test("a read waits for another host's write that may have been acknowledged", () => {
  const stage = new Stage({ shared: true });
  const v = stage.host.write(0, 'v');
  const late = stage.run(commits);
  const read = stage.rival.read(0);
  stage.run();
  expect([v.outcome, read.outcome]).toEqual(['done', 'pending']);
  stage.inFlight.push(...late);
  stage.run();
  expect(read.outcome).toBe('v');
});

test.each([false, true])('a host with a slow clock still overwrites an earlier write (restart: %s)', (restart) => {
  const stage = new Stage({ shared: true });
  stage.rival.now = 5;
  stage.host.write(0, 'v');
  stage.run();
  if (restart) for (const name of 'abc') stage[name].restart();
  const w = stage.rival.write(0, 'w');
  stage.run();
  expect([w.outcome, stage.rival.aborts, stage.copies(0)]).toEqual(['done', ['conflict'], 'www']);
});

test('writes that reach the replicas in different orders leave them alike', () => {
  const stage = new Stage({ shared: true });
  stage.rival.now++;
  const v = stage.host.write(0, 'v');
  const late = stage.run(({ to, type }) => to === 'c' && type === 'prewrite');
  const w = stage.rival.write(0, 'w');
  stage.run();
  stage.inFlight.push(...late);
  stage.run();
  expect([v.outcome, w.outcome, stage.copies(0)]).toEqual(['done', 'done', 'vvv']);
});

test("a restarted replica remembers how far each host's writes had come", () => {
  const stage = new Stage({ shared: true });
  stage.host.write(0, 'v');
  stage.rival.write(1, 'w');
  stage.run();
  stage.a.restart();
  expect(stage.a.replica.seal(stage.assignment()).prefixes.map(({ held }) => held)).toEqual([1, 1]);
});

test("a verdict settles a dead host's write, which frees the reads behind it", () => {
  const stage = new Stage({ shared: true });
  stage.host.write(0, 'v');
  stage.run(({ to, type }) => to === 'c' && type === 'prewrite');
  const read = stage.rival.read(0);
  stage.run();
  stage.changeEpoch({ reporting: 'abc' });
  stage.rival.core.adopt(stage.layout);
  stage.run();
  expect(read.outcome).toBe('-');
});

test("a dead host's write does not surface after a read at the replica that it had not reached", () => {
  const stage = new Stage({ shared: true });
  stage.host.write(0, 'v');
  stage.run(({ to, type }) => to === 'a' && type === 'prewrite');
  const read = stage.rival.read(0);
  stage.run();
  expect(read.outcome).toBe('pending');
  stage.changeEpoch({ reporting: 'bc' });
  stage.rival.core.adopt(stage.layout);
  stage.run();
  expect(read.outcome).toBe('v');
});

test('a read waits for a write to other sectors of its block, and so for all that was ordered before that', () => {
  const stage = new Stage({ shared: true });
  stage.host.write(0, 'v', 512);
  const late = stage.run(commits);
  let answered = false;
  stage.rival.core.read({ kind: 'read', offset: 512, length: 512, done() {} });
  stage.run(({ type }) => void (answered ||= type === 'data'));
  expect(answered).toBe(false);
  stage.inFlight.push(...late);
  stage.run(({ type }) => void (answered ||= type === 'data'));
  expect(answered).toBe(true);
});

test('a write whose notice a restart has lost is declined, and made again', () => {
  const stage = new Stage({ shared: true });
  const v = stage.host.write(0, 'v');
  const late = stage.run(({ type }) => type === 'prewrite');
  stage.c.restart();
  stage.inFlight.push(...late);
  stage.run();
  expect([v.outcome, stage.host.aborts[0], stage.copies(0)]).toEqual(['done', 'conflict', 'vvv']);
});
