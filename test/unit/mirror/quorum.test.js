import { expect, test } from 'vitest';
import { cutOff, Stage } from './stage.js';

const MiB = 2 ** 20;
const quorum = () => new Stage({ protocol: 'quorum' });

test('a write is done at two replicas, and the third gets it later', () => {
  const stage = quorum();
  const v = stage.host.write(0, 'v');
  stage.run(cutOff('c'));
  expect(v.outcome).toBe('done');
  stage.wait(300);
  expect([stage.copies(0), stage.traffic.lagBytes]).toEqual(['vvv', 0]);
});

test('a read avoids the replica that lacks an acknowledged write, and is hedged past a frozen one', () => {
  const stage = quorum();
  stage.host.write(0, 'v');
  stage.run(cutOff('a'));
  const read = stage.host.read(0);
  expect(stage.inFlight.map(({ to }) => to)).toEqual(['b']);
  stage.wait(100, cutOff('a', 'b'));
  expect(read.outcome).toBe('v');
});

test('what is kept for a frozen replica is bounded, and the replica then asks for a new epoch', () => {
  const stage = quorum();
  let most = 0;
  for (let i = 0; i < 100; i++) {
    const write = stage.host.write(0, 'v', MiB);
    stage.wait(50, cutOff('c'));
    most = Math.max(most, stage.traffic.lagBytes);
    expect(write.outcome).toBe('done');
  }
  expect([most <= 64 * MiB, stage.traffic.lagBytes]).toEqual([true, 0]);
  stage.wait(200);
  expect(stage.c.beats(6)).toContain('unsettled');
});

test('a verdict keeps a write that the silent replica may have made a quorum for, and leaves behind one without it', () => {
  const stage = quorum();
  const v = stage.host.write(0, 'v');
  stage.run(cutOff('b'));
  stage.changeEpoch({ reporting: 'ab', writers: [2] });
  expect([v.outcome, stage.layout.members, stage.copies(0)]).toEqual(['done', ['a'], 'v--']);
});

test('with every replica reporting, a write that only one holds is dropped', () => {
  const stage = quorum();
  stage.host.write(0, 'v');
  stage.run(cutOff('b', 'c'));
  stage.changeEpoch({ reporting: 'abc' });
  expect([stage.layout.members.join(''), stage.copies(0)]).toEqual(['abc', '---']);
});

test('one sealed replica cannot end an epoch', () => {
  expect(() => quorum().changeEpoch({ reporting: 'a' })).toThrow(/undefined/);
});

test('a drain holds new writes back until the replicas are level', () => {
  const stage = quorum();
  stage.host.write(0, 'v');
  const late = stage.run(cutOff('c'));
  let drained = false;
  stage.host.core.drain(() => (drained = true));
  const w = stage.host.write(1, 'w');
  stage.run();
  expect(drained).toBe(false);
  stage.inFlight.push(...late);
  stage.run();
  expect([drained, w.outcome]).toEqual([true, 'pending']);
});

test('one full replica is left behind, and two fail the write', () => {
  const stage = quorum();
  stage.b.hasRoom = stage.c.hasRoom = false;
  const v = stage.host.write(0, 'v');
  stage.run();
  stage.b.hasRoom = true;
  const w = stage.host.write(0, 'w');
  stage.wait(300);
  expect([v.outcome, w.outcome, stage.copies(0)]).toEqual(['no-space', 'done', 'ww-']);
});

test('a readQuorum of all replicas does not keep a lost one from being replaced', () => {
  const stage = quorum();
  stage.rules.readQuorum = 3;
  stage.changeEpoch({ reporting: 'ab' });
  expect(stage.layout.members).toEqual(['a', 'b']);
});
