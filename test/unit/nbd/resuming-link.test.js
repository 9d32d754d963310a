import { expect, onTestFinished, test, vi } from 'vitest';
import { ResumingLink } from '../../../src/attach/resuming-link.js';
import { Tenure } from '../../../src/attach/tenure.js';
import { AshlarError } from '../../../src/base/errors.js';
import { MemoryVolume, serve, WRITE, until } from './rig.js';

const refusal = (code) => () => Promise.reject(new AshlarError(code, code));

/** A link that loses its connection with a write in flight. Each of `reopenings` answers one attempt to open again. */
async function interrupted(...reopenings) {
  const first = new MemoryVolume();
  first.stall();
  const openings = [(onRevoked) => first.open(onRevoked), ...reopenings];
  const { path } = await serve({ open: async (name, signal, onRevoked) => openings.shift()(onRevoked) });
  const events = { waiting: vi.fn(), resumed: vi.fn(), lost: vi.fn() };
  const begun = await Tenure.begin(path, 'a');
  const link = new ResumingLink(begun.tenure, begun.link, events);
  onTestFinished(() => link.close());
  const done = vi.fn();
  link.submit({ command: WRITE, offset: 0, length: 512, data: Buffer.alloc(512, 1), done });
  await until(() => first.running === 1);
  first.revoke();
  return { ...events, done };
}

test('passing failures are waited out, and the write is sent again', async () => {
  const next = new MemoryVolume();
  const broken = () => Promise.reject(new Error('broken'));
  const { done, lost } = await interrupted(refusal('unavailable'), refusal('out-of-range'), broken, () => next.open());
  await until(() => done.mock.calls.length > 0);
  expect(done.mock.calls).toEqual([[0]]);
  expect(next.bytes[0]).toBe(1);
  expect(lost).not.toHaveBeenCalled();
});

test.each(['not-found', 'in-use'])('a refusal as %s ends the link', async (code) => {
  const { lost, done } = await interrupted(refusal(code));
  await until(() => lost.mock.calls.length > 0);
  expect(lost.mock.calls).toEqual([[code]]);
  expect(done).not.toHaveBeenCalled();
});

test('nothing is sent to another tenure', async () => {
  const next = Object.assign(new MemoryVolume(), { tenure: 'second' });
  const { lost, resumed } = await interrupted(() => next.open());
  await until(() => lost.mock.calls.length > 0 && next.handles === 0);
  expect(resumed).not.toHaveBeenCalled();
  expect(next.bytes[0]).toBe(0);
});
