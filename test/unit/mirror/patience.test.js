import { expect, test } from 'vitest';
import { Stage } from './stage.js';

// A new epoch would send every write again, behind the copies that still fill the link, and so on without end.
test.each([
  { shared: false, patience: 20 },
  { shared: true, patience: 4 },
])('a replica is patient while writes keep coming ahead of their commits (shared: $shared)', ({ shared, patience }) => {
  const stage = new Stage({ shared });
  for (let block = 0; block < 8; block++) stage.host.write(block, 'v');
  const backlog = stage.run(({ to, type }) => to === 'a' && type === 'prewrite');
  expect(backlog).toHaveLength(8);
  for (const { from, message } of backlog) {
    stage.a.replica.receive(from, message);
    expect(stage.a.beats(patience)).not.toContain('unsettled');
  }
  expect(stage.a.beats(2)).toContain('unsettled');
});

test("one host's writes do not hide that another has left one unsettled before them", () => {
  const stage = new Stage({ shared: true });
  stage.host.write(0, 'v');
  stage.run(({ type }) => type === 'ack');
  const wants = Array.from({ length: 6 }, (_, n) => {
    stage.rival.write(n + 1, 'w');
    stage.run(({ to }) => to === 'host');
    return stage.a.replica.beat();
  });
  expect(wants).toContain('unsettled');
});
