import { describe, expect, test } from 'vitest';
import { BLOCK, cutOff, Stage } from './stage.js';

const answers = ({ to }) => to === 'host';

describe('within an epoch', () => {
  test('a write waits for every replica, and is sent again to one that missed it', () => {
    const stage = new Stage();
    const [v, w] = [stage.host.write(0, 'v'), stage.host.write(0, 'w')];
    stage.run(({ to, sequence }) => to === 'c' && sequence === 1);
    expect([v.outcome, w.outcome]).toEqual(['pending', 'pending']);
    stage.wait(300);
    expect([v.outcome, w.outcome, stage.copies(0)]).toEqual(['done', 'done', 'www']);
  });

  test('a read sees an acknowledged write whose commit has not arrived', () => {
    const stage = new Stage();
    stage.host.write(0, 'v');
    stage.run();
    expect(stage.copies(0)).toBe('---');
    const read = stage.host.read(0);
    stage.run();
    expect(read.outcome).toBe('v');
  });

  test('a read does not see a write that a replica still lacks', () => {
    const stage = new Stage();
    stage.host.write(0, 'v');
    const read = stage.host.read(0);
    stage.run(cutOff('c'));
    expect(read.outcome).toBe('-');
  });

  test('a read moves on from a silent replica', () => {
    const stage = new Stage();
    const read = stage.host.read(0);
    stage.wait(300, cutOff('a'));
    expect(read.outcome).toBe('-');
  });

  test('a full replica fails a write only once every replica has voided it', () => {
    const stage = new Stage();
    stage.b.hasRoom = false;
    const v = stage.host.write(0, 'v');
    stage.run(({ to, type }) => to === 'c' && type === 'abort');
    expect(v.outcome).toBe('pending');
    stage.b.hasRoom = true;
    const w = stage.host.write(1, 'w');
    stage.wait(300);
    expect([v.outcome, w.outcome, stage.copies(0), stage.copies(1)]).toEqual(['no-space', 'done', '---', 'www']);
  });

  test('a write past its deadline holds back reads until its fate is known', () => {
    const stage = new Stage({ deadlineMs: 1000 });
    const v = stage.host.write(0, 'v');
    stage.wait(1100, cutOff('c'));
    const [same, other] = [stage.host.read(0), stage.host.read(1)];
    stage.wait(100, cutOff('c'));
    expect([v.outcome, same.outcome, other.outcome]).toEqual(['deadline', 'pending', '-']);
    stage.wait(300);
    expect(same.outcome).toBe('v');
  });
});

describe('across epochs', () => {
  test('a write that the survivors hold is committed, and not sent again, even if the host misses an epoch', () => {
    const stage = new Stage();
    const v = stage.host.write(0, 'v');
    stage.run(cutOff('c'));
    stage.changeEpoch({ reporting: 'ab' });
    stage.changeEpoch({ reporting: 'ab' });
    stage.tellHosts();
    expect([v.outcome, stage.copies(0), stage.inFlight]).toEqual(['done', 'vv-', []]);
    expect(stage.a.stamps.get(0), 'c must see it as changed since it left').toBeGreaterThan(0);
  });

  test('a write that a survivor lacks is dropped everywhere, and made again', () => {
    const stage = new Stage();
    const v = stage.host.write(0, 'v');
    stage.run(cutOff('b'));
    stage.changeEpoch({ reporting: 'abc' });
    expect(stage.copies(0)).toBe('---');
    stage.tellHosts();
    stage.wait(100);
    expect([v.outcome, stage.copies(0), stage.host.aborts]).toEqual(['done', 'vvv', ['epoch']]);
  });

  test('a sealed replica takes no abort, so all settle a write alike', () => {
    const stage = new Stage();
    stage.c.hasRoom = false;
    const v = stage.host.write(0, 'v');
    stage.run(answers);
    stage.a.replica.seal(stage.assignment());
    stage.wait(300);
    expect(v.outcome).toBe('pending');
    expect(stage.a.replica.seal(stage.assignment()).prefixes[0].voids).toEqual([]);
    stage.changeEpoch({ reporting: 'ab' });
    expect(stage.copies(0)).toBe('---');
  });

  test('a write on one copy is not acknowledged until there are minReplicas', () => {
    const stage = new Stage();
    const v = stage.host.write(0, 'v');
    stage.run(cutOff('b', 'c'));
    stage.changeEpoch({ reporting: 'a', joiners: 'b' });
    stage.tellHosts();
    const w = stage.host.write(1, 'w');
    stage.wait(500);
    expect([v.outcome, w.outcome]).toEqual(['pending', 'pending']);
    stage.b.replica.caughtUp();
    stage.changeEpoch({ reporting: 'ab' });
    stage.tellHosts();
    stage.run();
    expect([v.outcome, w.outcome]).toEqual(['done', 'done']);
  });

  test('without a lease a read is confirmed with the others, which a fenced host cannot do', () => {
    const stage = new Stage();
    stage.a.leased = false;
    const before = stage.host.read(0);
    stage.run();
    expect(before.outcome).toBe('-');
    stage.changeEpoch({ reporting: 'bc', writers: [2] });
    const [after, write] = [stage.host.read(0), stage.host.write(0, 'v')];
    stage.wait(2000);
    expect([after.outcome, write.outcome]).toEqual(['pending', 'pending']);
  });

  test('a replica that has forgotten an acknowledged write does not drag the verdict down', () => {
    const stage = new Stage();
    stage.host.write(0, 'v');
    stage.run(cutOff('c'));
    stage.host.core.receive('c', { type: 'ack', epoch: 2, held: 1, voids: [] });
    stage.wait(50);
    expect(stage.c.replica.seal(stage.assignment()).state).toBe('lost');
    stage.changeEpoch({ reporting: 'abc', members: 'ab' });
    expect([stage.layout.verdicts[0].through, stage.copies(0)]).toEqual([1, 'vv-']);
  });
});

describe('a joiner', () => {
  test('of a shared volume copies the ranges of its own unsettled writes again', () => {
    const stage = new Stage({ shared: true });
    stage.host.write(3, 'v');
    stage.run(({ to, type }) => to !== 'c' && type === 'prewrite');
    stage.changeEpoch({ reporting: 'ab' });
    stage.changeEpoch({ reporting: 'ab', joiners: 'c' });
    expect(stage.c.replica.note).toMatchObject({
      role: 'joiner',
      since: 2,
      redo: [{ offset: 3 * 4096, length: 4096 }],
    });
    expect(stage.copies(3)).toBe('---');
  });

  test('does not let a slow copy undo a later write', () => {
    const stage = new Stage();
    stage.changeEpoch({ reporting: 'ab' });
    stage.changeEpoch({ reporting: 'ab', joiners: 'c' });
    stage.tellHosts();
    const { epoch } = stage.c.replica.beginPull(1, { offset: 0, length: 4096 }, 2);
    const w = stage.host.write(0, 'w');
    stage.wait(200);
    expect(w.outcome).toBe('done');
    const runs = [{ kind: 'data', offset: 0, length: 4096, stamp: 3, data: Buffer.alloc(4096, 'v') }];
    expect(stage.c.replica.endPull({ epoch, runs })).toBe(true);
    expect(stage.copies(0)).toBe('www');
  });
});

test.each([
  [BLOCK, '---'],
  [16 * BLOCK, 'vvv'],
])('a lone write of %i bytes leaves the replicas with %s before the next tick', (length, copies) => {
  const stage = new Stage();
  const write = stage.host.write(0, 'v', length);
  stage.run();
  expect([write.outcome, stage.copies(0)]).toEqual(['done', copies]);
});
