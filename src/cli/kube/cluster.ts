import { isIPv6 } from 'node:net';
import type { V1Pod } from '@kubernetes/client-node';
import type { Admin } from '../../admin/api.js';
import { AshlarError } from '../../base/errors.js';
import { PORTS } from '../../operator/workloads/names.js';
import type { Cluster } from '../cluster.js';
import { PROGRAM } from '../options.js';
import { Claims } from './claims.js';
import type { Kube } from './config.js';
import { findInstallation, isRunning, podsOf } from './installation.js';
import { Remote } from './remote.js';
import { tunnelTo } from './tunnel.js';

function metricsUrlOf({ spec, status }: V1Pod): string {
  const host = status?.podIP ?? '';
  const port = spec!.containers[0]!.ports?.find(({ name }) => name === 'metrics')?.containerPort ?? PORTS.metrics;
  return `http://${isIPv6(host) ? `[${host}]` : host}:${port}/metrics`;
}

/** It needs nothing but the API server: no route to the pods, and none of Ashlar's certificates. */
export async function openKubeCluster(kube: Kube, timeoutMs: number): Promise<Cluster> {
  const installation = await findInstallation(kube);
  if (!installation) {
    const advice = 'install Ashlar there, or give --context, or --cluster DIR for a local cluster';
    throw new AshlarError('unavailable', `the Kubernetes context ${kube.context} has no StorageCluster: ${advice}`);
  }
  const { namespace } = installation.metadata;
  const remote = new Remote(kube, namespace, timeoutMs);
  const gateways = async (): Promise<V1Pod[]> => (await podsOf(kube, namespace, 'gateway')).filter(isRunning);
  const relayed =
    (_: Admin, method: string) =>
    (...args: unknown[]) =>
      remote.call(method, args);
  return {
    admin: new Proxy({} as Admin, { get: relayed }),
    claims: new Claims(kube),
    async scrapeGateways() {
      const urls = Object.fromEntries((await gateways()).map((pod) => [pod.spec!.nodeName!, metricsUrlOf(pod)]));
      return (await remote.call('scrapeAll', [urls])) as Record<string, string | null>;
    },
    async openGateway(nodes) {
      const pods = await gateways();
      const [pod] = nodes.flatMap((node) => pods.filter(({ spec }) => spec!.nodeName === node));
      if (!pod) throw new AshlarError('unavailable', `no gateway is running: \`${PROGRAM} doctor\` says why`);
      return tunnelTo(kube, pod);
    },
    close: () => remote.close(),
  };
}
