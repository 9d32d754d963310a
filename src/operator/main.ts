import { setMaxListeners } from 'node:events';
import { isIPv6 } from 'node:net';
import { hostname } from 'node:os';
import { AshlarError, messageOf } from '../base/errors.js';
import { createLog, createRegistry, serveSignals } from '../signals/process.js';
import { KubeApi } from './kube/api.js';
import { podAccess } from './kube/pod-access.js';
import { Operator } from './operator.js';
import type { OperatorOptions } from './options.js';
import { parseSpec, type Spec } from './schema.js';

export type { OperatorOptions };

function readInitialSpec(json: string): Spec {
  try {
    return parseSpec(JSON.parse(json));
  } catch (error) {
    throw new AshlarError('invalid', `--initial-spec is not a StorageCluster's spec in JSON: ${messageOf(error)}`);
  }
}

export async function runOperator(options: OperatorOptions): Promise<void> {
  const initialSpec = options.initialSpec === undefined ? undefined : readInitialSpec(options.initialSpec);
  // The managers' addresses resolve only in their namespace, so a kubeconfig would be of no use.
  const apiHost = process.env.KUBERNETES_SERVICE_HOST;
  if (!apiHost) throw new AshlarError('invalid', 'the operator runs only in a pod: install the chart or apply deploy/');

  const [log, registry] = [createLog('operator'), createRegistry()];
  const api = new KubeApi(podAccess(apiHost, process.env.KUBERNETES_SERVICE_PORT ?? '443'));
  const operator = new Operator({
    api,
    options,
    initialSpec,
    identity: hostname(),
    ipv6: isIPv6(apiHost),
    log,
    registry,
  });
  if (options.metricsListen) await serveSignals(options.metricsListen, registry, () => operator.notReady());

  const stop = new AbortController();
  // Every watch and every loop listens to it.
  setMaxListeners(0, stop.signal);
  for (const signal of ['SIGTERM', 'SIGINT']) process.once(signal, () => stop.abort());
  void operator.run(stop.signal).then(() => process.exit(0));
}
