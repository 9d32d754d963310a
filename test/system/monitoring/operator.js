import { once, setMaxListeners } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { LOOPBACK } from '../../../dist/dev/ports.js';
import { KubeApi } from '../../../dist/operator/kube/api.js';
import { Operator } from '../../../dist/operator/operator.js';
import { parseSpec } from '../../../dist/operator/schema.js';
import { createRegistry, serveSignals } from '../../../dist/signals/process.js';
import { UNLOGGED } from '../../cluster/harness.js';

/**
 * The real operator, on a stand-in for the API server of an empty cluster. Until `admit` is called, that refuses the
 * StorageCluster which the operator wants to create, as an admission webhook might.
 */
export async function startOperator(metricsListen) {
  let [lease, admitting] = [undefined, false];
  const server = createServer(async (request, response) => {
    const answer = (status, body) => response.writeHead(status).end(JSON.stringify(body));
    const { method, url } = request;
    if (url.includes('watch=true')) return response.flushHeaders();
    if (url.includes('/leases')) {
      if (method !== 'GET') lease = { ...(await json(request)), metadata: { resourceVersion: String(Date.now()) } };
      return lease ? answer(200, lease) : answer(404, {});
    }
    if (method === 'GET') return answer(200, { items: [], metadata: { resourceVersion: '1' } });
    return admitting ? answer(201, await json(request)) : answer(403, { message: 'denied by a webhook' });
  });
  await once(server.listen(0, LOOPBACK), 'listening');
  const api = new KubeApi({
    getCurrentCluster: () => ({ server: `http://${LOOPBACK}:${server.address().port}` }),
    applyToHTTPSOptions() {},
  });

  const [registry, options] = [createRegistry(), { namespace: 'ashlar-system' }];
  const operator = new Operator({ api, options, initialSpec: parseSpec({}), identity: 'one', log: UNLOGGED, registry });
  await serveSignals(metricsListen, registry, () => operator.notReady());
  const stopping = new AbortController();
  setMaxListeners(0, stopping.signal);
  let running;
  return {
    run: () => void (running = operator.run(stopping.signal)),
    admit: () => (admitting = true),
    async stop() {
      stopping.abort();
      await running;
      server.close().closeAllConnections();
    },
  };
}
