import { createServer } from 'node:http';
import { pino } from 'pino';
import { collectDefaultMetrics, Registry } from 'prom-client';
import { messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { marks } from '../base/marks.js';
import { listen } from '../net/address.js';
import { byLabel, Observed } from './observed.js';

/** JSON lines on standard error, at the level in `ASHLAR_LOG`. */
export const createLog = (role: string): Log =>
  pino({ level: process.env.ASHLAR_LOG ?? 'info', base: { role } }, pino.destination({ dest: 2, sync: true }));

/** A registry with the metrics that every process has. */
export function createRegistry(): Registry {
  const registry = new Registry();
  collectDefaultMetrics({ register: registry, eventLoopMonitoringPrecision: 100 });
  // These gauges are named like counters, which Prometheus' conventions forbid. Their labelled twins remain.
  for (const kind of ['handles', 'requests', 'resources']) registry.removeSingleMetric(`nodejs_active_${kind}_total`);
  observeRecovery(registry);
  return registry;
}

export function observeRecovery(registry: Registry): void {
  new Observed(registry).counter(
    'ashlar_recovery_paths_total',
    'Times that each recovery path has run. The names of the paths are for debugging, and may change.',
    () => byLabel('path', marks),
    ['path'],
  );
}

/**
 * Serves `/metrics`, `/healthz` (the process runs) and `/readyz` (it can do its job).
 * `notReady` gives the reason why it cannot, or undefined. `beforeScrape` brings the metrics up to date.
 */
export async function serveSignals(
  address: string,
  registry: Registry,
  notReady: () => string | undefined,
  beforeScrape = (): Promise<void> => Promise.resolve(),
): Promise<void> {
  const server = createServer((request, response) => {
    const answer = (status: number, body: string, type = 'text/plain'): void =>
      void response.writeHead(status, { 'content-type': type }).end(body);
    switch (request.url?.split('?')[0]) {
      case '/metrics':
        return void beforeScrape()
          .then(() => registry.metrics())
          .then(
            (text) => answer(200, text, registry.contentType),
            (error) => answer(500, `${messageOf(error)}\n`),
          );
      case '/healthz':
        return answer(200, 'ok\n');
      case '/readyz': {
        const reason = notReady();
        return answer(reason ? 503 : 200, `${reason ?? 'ok'}\n`);
      }
      default:
        return answer(404, 'try /metrics, /healthz or /readyz\n');
    }
  });
  await listen(server, address);
}
