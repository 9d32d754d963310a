import { expect, test } from 'vitest';
import { LOOK_MS, Poller, RUN_MS, WATCH_MS } from '../../src/base/poller.js';

const TRY_MS = 0.002;
const QUICK_MS = WATCH_MS / 5;

/** An event loop in made-up time, with a peer that sends its next message `peer.thinkMs` after the last is answered. */
function rig() {
  const it = { now: 0, awakeMs: 0, otherAt: Infinity, otherWaitedMs: 0, turns: 0, polled: 0, slept: 0 };
  const peer = { thinkMs: QUICK_MS, dueAt: 0, serve() {}, lostMs: () => 0 };
  let immediates = [];
  const spend = (ms) => ((it.now += ms), (it.awakeMs += ms));
  const poller = new Poller({
    now: () => it.now,
    nextTurn: (action) => immediates.push(action),
    hasInput: () => Math.min(peer.dueAt, it.otherAt) <= it.now,
    giveWay: () => (spend(TRY_MS), (it.now += peer.lostMs())),
  });
  const answer = () => {
    it.now += TRY_MS;
    peer.serve();
    peer.dueAt = it.now + peer.thinkMs;
    poller.atTurnEnd(() => poller.expect(source));
  };
  const source = { take: () => Number(peer.dueAt <= it.now), deliver: () => (it.polled++, answer()) };
  /** Returns the share of the time that went to watches, and the share of the messages that these took. */
  const pass = (ms = 5000) => {
    const before = { ...it };
    while (it.now < before.now + ms) {
      if (immediates.length === 0) it.now = Math.max(it.now, Math.min(peer.dueAt, it.otherAt, before.now + ms));
      it.turns++;
      if (it.otherAt <= it.now) [it.otherWaitedMs, it.otherAt] = [it.now - it.otherAt, Infinity];
      if (peer.dueAt <= it.now) (it.slept++, answer());
      const due = immediates;
      immediates = [];
      for (const action of due) action();
    }
    const grown = (field) => it[field] - before[field];
    return { awake: grown('awakeMs') / grown('now'), polled: grown('polled') / (grown('polled') + grown('slept')) };
  };
  return { it, peer, poller, pass };
}

/** A `peer.lostMs` that takes the core for `ms`, once in `everyMs`. */
function losing(it, ms, everyMs) {
  let lostAt = 0;
  return () => (it.now - lostAt < everyMs ? 0 : ((lostAt = it.now), ms));
}

test('it takes quick messages past the event loop, and sleeps when they end', () => {
  const { peer, pass } = rig();
  expect(pass().polled).toBeGreaterThan(0.99);
  peer.thinkMs = Infinity;
  pass(2 * WATCH_MS);
  expect(pass().awake).toBe(0);
});

test('the event loop keeps having turns', () => {
  const { it, pass } = rig();
  pass(1000);
  expect(it.turns).toBeGreaterThan(1000 / (RUN_MS + WATCH_MS));
  expect(it.turns).toBeLessThan(it.polled / 10);
});

test.each([
  ['has to wait', QUICK_MS, LOOK_MS.every + QUICK_MS],
  ['never has to wait', 0, LOOK_MS.atLeast + QUICK_MS],
])('other input is soon seen by a poller that %s', (_, thinkMs, mostMs) => {
  const { it, peer, pass } = rig();
  peer.thinkMs = thinkMs;
  for (let n = 0; n < 100; n++) {
    it.otherAt = it.now + n / 13;
    pass(20);
    expect(it.otherAt).toBe(Infinity);
    expect(it.otherWaitedMs).toBeLessThan(mostMs);
  }
});

test.each([
  ['queues an action', (poller) => poller.soon(() => {})],
  ['interrupts the run', (poller) => poller.interrupt()],
  ['leaves work for the end of a further turn', (poller) => poller.atTurnEnd(() => poller.atTurnEnd(() => {}))],
])('a delivery that %s is followed by a turn of the event loop', (_, act) => {
  const { it, peer, poller, pass } = rig();
  const turns = [];
  peer.serve = () => (turns.push(it.turns), act(poller));
  pass(100);
  expect(turns.length).toBeGreaterThan(100);
  expect(new Set(turns).size).toBe(turns.length);
});

test('a slow peer costs little time awake, and a quick one has it back', () => {
  const { peer, pass } = rig();
  peer.thinkMs = 2 * WATCH_MS;
  expect(pass().awake).toBeLessThan(0.06);
  peer.thinkMs = QUICK_MS;
  expect(pass().polled).toBeGreaterThan(0.98);
});

test('a slow disk costs little time awake, and a quick one is waited for', () => {
  const { it, peer, poller, pass } = rig();
  let [diskMs, sleeps] = [QUICK_MS, 0];
  peer.serve = () => {
    const doneAt = it.now + diskMs;
    poller.linger(() => it.now >= doneAt);
    if (it.now < doneAt) [it.now, sleeps] = [doneAt, sleeps + 1];
  };
  pass();
  expect(sleeps).toBe(it.slept);
  diskMs = 2 * WATCH_MS;
  expect(pass().awake).toBeLessThan(0.07);
});

test('it all but ceases when its core is wanted, but not for a rare pause of the machine', () => {
  const { it, peer, pass } = rig();
  peer.lostMs = losing(it, 8, 100);
  expect(pass().polled).toBeGreaterThan(0.98);
  peer.lostMs = () => 3;
  expect(pass().polled).toBeLessThan(0.01);
});

test('it goes on beside brief work of other threads, for as long as its watches make up for that', () => {
  const { it, peer, pass } = rig();
  peer.lostMs = losing(it, WATCH_MS, 5);
  expect(pass().polled).toBeGreaterThan(0.98);
  peer.lostMs = losing(it, WATCH_MS, 1);
  expect(pass().polled).toBeLessThan(0.2);
});
