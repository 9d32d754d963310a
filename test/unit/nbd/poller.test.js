import { expect, test } from 'vitest';
import { KiB } from '../../../src/base/geometry.js';
import { Poller, WATCH_MS } from '../../../src/nbd/poller.js';

const TURN_MS = 0.01;
const QUICK_MS = WATCH_MS / 3;

/** An event loop in made-up time, which counts how much of it is spent awake. */
function rig() {
  let [now, awakeMs] = [0, 0];
  let turns = [];
  const poller = new Poller(
    () => now,
    (action) => turns.push(action),
  );
  const pass = (ms) => {
    const end = now + ms;
    while (turns.length > 0 && now < end) {
      now += TURN_MS;
      awakeMs += TURN_MS;
      const due = turns;
      turns = [];
      for (const action of due) action();
    }
    now = Math.max(now, end);
  };
  /** The share of 5 s that is spent awake, while `step` is repeated. */
  const shareAwake = (step) => {
    const [began, before] = [now, awakeMs];
    for (let n = 0; now - began < 5000; n++) step(n);
    return (awakeMs - before) / (now - began);
  };
  const request = ({ serveMs = QUICK_MS, thinkMs = QUICK_MS, isRead = true, length = 4 * KiB } = {}) => {
    poller.started(isRead, length);
    pass(serveMs);
    poller.ended();
    pass(thinkMs);
  };
  return { poller, pass, shareAwake, request, loseCore: (ms) => (now += ms) };
}

test('it stays awake between quick small reads, and sleeps when they end', () => {
  const { pass, shareAwake, request } = rig();
  expect(shareAwake(() => request())).toBeGreaterThan(0.99);
  pass(WATCH_MS);
  expect(shareAwake(() => pass(1000))).toBe(0);
});

test.each([
  ['writes', { isRead: false }],
  ['large reads', { length: 64 * KiB }],
  ['reads with pauses between them', { thinkMs: 1 }],
])('it sleeps between %s', (_, kind) => {
  const { shareAwake, request } = rig();
  expect(shareAwake(() => request(kind))).toBe(0);
});

test('it sleeps while anything else is under way', () => {
  const { poller, shareAwake, request } = rig();
  poller.started(true, 4 * KiB);
  expect(shareAwake(() => request())).toBe(0);
});

test('a slow disk costs little time awake, and a quick one has it back', () => {
  const { shareAwake, request } = rig();
  expect(shareAwake(() => request({ serveMs: 2 * WATCH_MS }))).toBeLessThan(0.08);
  expect(shareAwake(() => request())).toBeGreaterThan(0.98);
});

test('it gives way when its core is wanted', () => {
  const { poller, shareAwake, request, loseCore } = rig();
  const interrupted = () => {
    poller.started(true, 4 * KiB);
    loseCore(3);
    poller.ended();
  };
  expect(shareAwake((n) => (n % 15 === 0 ? interrupted() : request()))).toBeLessThan(0.15);
});
