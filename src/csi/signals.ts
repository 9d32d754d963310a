import { status } from '@grpc/grpc-js';
import { Counter, Gauge, Histogram, type Registry } from 'prom-client';
import { messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import type { Operations } from './operations.js';
import type { Observer } from './server.js';

const ONLY_ASKS = /Get|List|Probe|Notify/;

/** Counts every call, and logs those that change something or fail. */
export function observeCalls(registry: Registry, log: Log, operations: Operations): Observer {
  const registers = [registry];
  const calls = new Counter({
    name: 'ashlar_csi_calls_total',
    help: 'Finished CSI calls, by method and gRPC status.',
    labelNames: ['method', 'code'],
    registers,
  });
  const durations = new Histogram({
    name: 'ashlar_csi_call_duration_seconds',
    help: 'Time to answer a CSI call.',
    labelNames: ['method'],
    buckets: [0.01, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120],
    registers,
  });
  new Gauge({
    name: 'ashlar_csi_oldest_step_age_seconds',
    help: 'Age of the oldest step still running, such as a mount that hangs. 0 when idle.',
    registers,
    collect() {
      this.set(operations.oldestStepAge() / 1000);
    },
  });
  return ({ method, volume, snapshot, seconds, failure }) => {
    const code = status[failure?.code ?? status.OK];
    calls.inc({ method, code });
    durations.observe({ method }, seconds);
    const fields = { method, volume, snapshot, code, ms: Math.round(seconds * 1000) };
    if (failure) log.warn(fields, failure.details);
    else log[ONLY_ASKS.test(method) ? 'debug' : 'info'](fields, 'call succeeded');
  };
}

/** Keeps running `check`. The result gives the reason why it last failed, or undefined if it passed. */
export function watch(subject: string, check: () => Promise<unknown>): () => string | undefined {
  const silent = `waiting for ${subject}`;
  let reason: string | undefined = silent;
  const run = async (): Promise<void> => {
    const overdue = setTimeout(() => (reason = silent), 10_000);
    reason = await check().then(() => undefined, messageOf);
    clearTimeout(overdue);
    setTimeout(() => void run(), reason ? 500 : 5000);
  };
  void run();
  return () => reason;
}
