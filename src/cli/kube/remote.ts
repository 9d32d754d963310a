import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import type { V1Pod } from '@kubernetes/client-node';
import { AshlarError, messageOf } from '../../base/errors.js';
import { PROGRAM } from '../options.js';
import type { Call, Reply } from '../relay.js';
import type { Kube } from './config.js';
import { execAshlar } from './exec.js';
import { isRunning, podsOf } from './installation.js';

/** A pod on a node that has just died still counts as running, so the next is tried beside one that is this late. */
const HEDGE_MS = 3000;
/** For a process to start in a pod, and for a reply to travel. */
const SLACK_MS = 15_000;

interface Relay {
  call(method: string, args: unknown[]): Promise<unknown>;
  readonly stop: AbortController;
}

async function startRelay(kube: Kube, pod: V1Pod, timeoutMs: number, stop: AbortController): Promise<Relay> {
  const { stdin, stdout, ended } = await execAshlar(kube, pod, ['relay', `--timeout=${timeoutMs}ms`], stop.signal);
  const waiting = new Map<number, (reply: Reply) => void>();
  createInterface({ input: stdout }).on('line', (line) => {
    // The last line of a connection that broke may be cut short.
    if (!stdout.readableEnded) waiting.get(Number(/^\{"id":(\d+)/.exec(line)?.[1]))?.(JSON.parse(line) as Reply);
  });
  void ended.then((message) => {
    stop.abort();
    for (const [id, settle] of waiting) settle({ id, error: { code: 'unavailable', message } });
  });
  async function replyTo(id: number): Promise<unknown> {
    const late = setTimeout(() => stop.abort(), timeoutMs + SLACK_MS);
    const { result, error } = await new Promise<Reply>((resolve) => waiting.set(id, resolve));
    clearTimeout(late);
    waiting.delete(id);
    if (error) throw error.code ? new AshlarError(error.code, error.message) : new Error(error.message);
    return result;
  }
  await replyTo(0);
  let id = 0;
  return {
    stop,
    call(method, args) {
      stdin.write(`${JSON.stringify({ id: ++id, method, args } satisfies Call)}\n`);
      return replyTo(id);
    },
  };
}

/** Calls through `ashlar relay` in one of the operator's pods. When that one goes, the next call finds another. */
export class Remote {
  private relay: Promise<Relay> | undefined;
  private readonly stops = new Set<AbortController>();

  constructor(
    private readonly kube: Kube,
    private readonly namespace: string,
    private readonly timeoutMs: number,
  ) {}

  async call(method: string, args: unknown[]): Promise<unknown> {
    const asked = (this.relay ??= this.connect());
    const relay = await asked.catch((error: Error) => ((this.relay = undefined), Promise.reject(error)));
    if (!relay.stop.signal.aborted) return relay.call(method, args);
    if (this.relay === asked) this.relay = undefined;
    return this.call(method, args);
  }

  close(): void {
    for (const stop of this.stops) stop.abort();
  }

  private async connect(): Promise<Relay> {
    const { kube, namespace, timeoutMs, stops } = this;
    const pods = (await podsOf(kube, namespace, 'operator')).filter(isRunning);
    if (pods.length === 0) {
      throw new AshlarError(
        'unavailable',
        `no operator pod is running in ${namespace}: \`${PROGRAM} doctor\` says why`,
      );
    }
    stops.clear();
    const deadline = setTimeout(() => this.close(), timeoutMs + SLACK_MS);
    let turn: Promise<unknown> = Promise.resolve();
    const attempts = pods.map((pod) => {
      const stop = new AbortController();
      stops.add(stop);
      const { signal } = stop;
      const attempt = turn.then(() => (signal.throwIfAborted(), startRelay(kube, pod, timeoutMs, stop)));
      const late = turn.then(() => sleep(HEDGE_MS, undefined, { signal }));
      turn = Promise.race([attempt.then(() => once(signal, 'abort')), late]).catch(() => {});
      return attempt;
    });
    try {
      const relay = await Promise.any(attempts);
      for (const stop of stops) if (stop !== relay.stop) stop.abort();
      return relay;
    } catch (error) {
      this.close();
      const [first] = (error as AggregateError).errors as unknown[];
      throw first instanceof AshlarError ? first : new AshlarError('unavailable', messageOf(first));
    } finally {
      clearTimeout(deadline);
    }
  }
}
