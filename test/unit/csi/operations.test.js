import { status } from '@grpc/grpc-js';
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { systemClock } from '../../../src/base/clock.js';
import { AshlarError } from '../../../src/base/errors.js';
import { controllerService } from '../../../src/csi/controller/service.js';
import { runTool } from '../../../src/csi/node/tool.js';
import { Operations } from '../../../src/csi/operations.js';
import { failureOf } from '../../../src/csi/server.js';
import { rawBlock } from '../../system/csi/capabilities.js';

const outcome = (call) => call.then(() => ({ code: status.OK }), failureOf);

describe('with a simulated clock', () => {
  beforeEach(() => void vi.useFakeTimers());
  afterEach(() => void vi.useRealTimers());

  test('a step that hangs fails its call at the deadline, and keeps the volume busy until it ends', async () => {
    const operations = new Operations(systemClock);
    const other = (volume) => outcome(operations.run('NodeUnstageVolume', volume, async () => {}));
    const next = vi.fn();
    let signal, finish;
    const hang = (given) => new Promise((resolve) => ([signal, finish] = [given, resolve]));
    const first = outcome(operations.run('NodeStageVolume', 'v', (step) => step('mounting', hang, 20_000).then(next)));

    await vi.advanceTimersByTimeAsync(12_000);
    const details = 'volume v is busy: NodeStageVolume has been mounting for 12 s';
    expect(await other('v')).toEqual({ code: status.ABORTED, details });
    expect(await other('w')).toEqual({ code: status.OK });
    expect([signal.aborted, operations.oldestStepAge()]).toEqual([false, 12_000]);

    await vi.advanceTimersByTimeAsync(8000);
    expect(await first).toEqual({
      code: status.DEADLINE_EXCEEDED,
      details: expect.stringContaining('mounting did not finish within 20 s'),
    });
    expect(signal.aborted).toBe(true);
    expect((await other('v')).code).toBe(status.ABORTED);

    finish();
    await vi.advanceTimersByTimeAsync(0);
    expect(await other('v')).toEqual({ code: status.OK });
    expect(next).not.toHaveBeenCalled();
    expect(operations.oldestStepAge()).toBe(0);
  });

  const fail = (code) => () => Promise.reject(code ? new AshlarError(code, code) : new TypeError('a bug'));
  const mayBeRunning = [status.ABORTED, status.UNAVAILABLE, status.DEADLINE_EXCEEDED, status.CANCELLED];

  async function create(admin) {
    const request = { name: 'v', volumeCapabilities: [rawBlock()], parameters: {}, mutableParameters: {} };
    const result = outcome(
      controllerService({ capacity: async () => Infinity, ...admin }, new Operations(systemClock)).CreateVolume(
        request,
      ),
    );
    await vi.runAllTimersAsync();
    return (await result).code;
  }

  test.each([
    ['the managers do not answer', { createVolume: fail('unavailable') }],
    ['the call hangs', { createVolume: () => new Promise(() => {}) }],
    ['a manager fails unexpectedly', { createVolume: fail() }],
    ['the room cannot be looked up', { capacity: () => Promise.reject(new Error('a bug')) }],
    ['the volume exists and cannot be looked up', { createVolume: fail('exists'), getVolume: fail() }],
    ['the volume exists and then does not', { createVolume: fail('exists'), getVolume: fail('not-found') }],
  ])('the provisioner is told to retry a create when %s', async (_, admin) => {
    expect(mayBeRunning).toContain(await create(admin));
  });

  test.each([
    ['a manager fails unexpectedly', fail()],
    ['its instant has not passed', () => Promise.resolve({ name: 's', ready: false })],
  ])('the snapshotter is told to retry when %s', async (_, createSnapshot) => {
    const service = controllerService({ createSnapshot }, new Operations(systemClock));
    const { code } = await outcome(service.CreateSnapshot({ name: 's', sourceVolumeId: 'v', parameters: {} }));
    expect(mayBeRunning).toContain(code);
  });

  test('a call that only looks runs beside one that holds the volume, and has a deadline too', async () => {
    const operations = new Operations(systemClock);
    const hang = (step) => step('waiting', () => new Promise(() => {}));
    const looking = outcome(operations.inspect('NodeGetVolumeStats', 'volume v', hang));
    await operations.run('NodeUnstageVolume', 'v', () =>
      operations.inspect('NodeGetVolumeStats', 'volume v', async () => {}),
    );
    await vi.runAllTimersAsync();
    expect((await looking).code).toBe(status.DEADLINE_EXCEEDED);
  });

  test("a manager's refusal of a create is final", async () => {
    expect(await create({ createVolume: fail('no-space') })).toBe(status.RESOURCE_EXHAUSTED);
    expect(await create({ createVolume: fail('invalid') })).toBe(status.INVALID_ARGUMENT);
  });
});

test('a tool is killed at the deadline of its step, which frees the volume', async () => {
  const operations = new Operations(systemClock);
  const forever = (signal) => runTool(process.execPath, ['-e', 'setTimeout(() => {}, 120000)'], signal);
  const call = operations.run('NodeStageVolume', 'v', (step) => step('running mkfs', forever, 50));
  expect((await outcome(call)).code).toBe(status.DEADLINE_EXCEEDED);
  await vi.waitFor(() => operations.run('NodeStageVolume', 'v', async () => {}), { timeout: 30_000 });
});

test("a tool's failure gives its complaint and not its arguments", async () => {
  const { signal } = new AbortController();
  const args = ['-e', 'console.error("no such\\n  device"); process.exit(3)', 'password=1'];
  await expect(runTool(process.execPath, args, signal)).rejects.toMatchObject({
    exitCode: 3,
    message: expect.stringMatching(/^\S+ failed: no such device$/),
  });
  await expect(runTool('mkfs.absent', [], signal)).rejects.toThrow('mkfs.absent failed: it is not installed');
});
