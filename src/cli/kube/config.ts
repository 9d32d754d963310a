import { existsSync, readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, join } from 'node:path';
import type { KubeConfig } from '@kubernetes/client-node';
import { AshlarError, type ErrorCode, messageOf } from '../../base/errors.js';
import { quote } from '../../base/units.js';
import { KubeApi, KubeError } from '../../operator/kube/api.js';
import type { GlobalOptions } from '../options.js';
import { some } from '../output.js';

export interface Kube {
  api: KubeApi;
  config: KubeConfig;
  context: string;
  server: string;
  /** Of claims. */
  namespace: string;
  /** Makes a failed call to the API server an `AshlarError`. */
  explained<T>(call: Promise<T>): Promise<T>;
}

const CODES: Record<number, ErrorCode> = {
  400: 'invalid',
  401: 'denied',
  403: 'denied',
  404: 'not-found',
  409: 'exists',
  422: 'invalid',
};

export const codeOfStatus = (status: number): ErrorCode => CODES[status] ?? 'unavailable';

/** The files that kubectl would read. */
function kubeconfigFiles({ kubeconfig }: Pick<GlobalOptions, 'kubeconfig'>): string[] {
  if (kubeconfig) return [kubeconfig];
  const listed = (process.env.KUBECONFIG ?? '').split(delimiter).filter(Boolean);
  return (listed.length > 0 ? listed : [join(homedir(), '.kube', 'config')]).filter((file) => existsSync(file));
}

async function load(files: string[]): Promise<KubeConfig> {
  const { KubeConfig } = await import('@kubernetes/client-node');
  const parts = files.map((file) => {
    const part = new KubeConfig();
    try {
      if (!/^(\s*(#.*)?\n)*\s*(#.*)?$/.test(readFileSync(file, 'utf8').replaceAll('\r', ''))) part.loadFromFile(file);
    } catch (error) {
      // Only the first line: a parser goes on to quote the file, which holds keys.
      throw new AshlarError('invalid', `cannot read the kubeconfig ${file}: ${messageOf(error).split('\n')[0]}`);
    }
    return part;
  });
  // A look-up finds the first of a name, which is kubectl's rule too.
  const config = new KubeConfig();
  config.loadFromOptions({
    clusters: parts.flatMap(({ clusters }) => clusters),
    users: parts.flatMap(({ users }) => users),
    contexts: parts.flatMap(({ contexts }) => contexts),
    currentContext: parts.find(({ currentContext }) => currentContext)?.currentContext ?? '',
  });
  return config;
}

/** Reads the kubeconfig. Unlike the client library, it never falls back to a pod's account or to a local port. */
export async function openKubeconfig(
  options: Pick<GlobalOptions, 'kubeconfig' | 'context' | 'namespace'>,
): Promise<Kube> {
  const files = kubeconfigFiles(options);
  const otherwise = 'give --cluster DIR or --admin A,B,C, or set ASHLAR_CLUSTER or ASHLAR_ADMIN';
  if (files.length === 0)
    throw new AshlarError('invalid', `no cluster is named: there is no kubeconfig, so ${otherwise}`);
  const config = await load(files);
  const context = options.context ?? config.getCurrentContext();
  const known = `its contexts are: ${some(config.contexts.map(({ name }) => name)) || 'none'}`;
  if (!context)
    throw new AshlarError(
      'invalid',
      `the kubeconfig has no current context (${known}): give --context, or ${otherwise}`,
    );
  const chosen = config.getContextObject(context);
  if (!chosen) throw new AshlarError('invalid', `the kubeconfig has no context ${quote(context)}; ${known}`);
  config.setCurrentContext(context);
  const cluster = config.getCurrentCluster();
  if (!cluster) throw new AshlarError('invalid', `the kubeconfig lacks the cluster of its context ${quote(context)}`);
  const server = cluster.server.replace(/\/+$/, '');
  Object.assign(cluster, { server });

  const explained = <T>(call: Promise<T>): Promise<T> =>
    call.catch((error: unknown) => {
      if (error instanceof AshlarError) throw error;
      if (error instanceof KubeError) throw new AshlarError(codeOfStatus(error.status), error.message);
      throw new AshlarError(
        'unavailable',
        `cannot reach Kubernetes at ${server} (context ${context}): ${messageOf(error)}`,
      );
    });
  const namespace = options.namespace ?? (chosen.namespace || 'default');
  return { api: new KubeApi(config), config, context, server, namespace, explained };
}

/** A collection's items. One that the server does not know has none. */
export async function listOf<T>(kube: Kube, path: string): Promise<T[]> {
  return (await find<{ items: T[] }>(kube, path))?.items ?? [];
}

export const find = <T>(kube: Kube, path: string): Promise<T | undefined> =>
  kube.explained(
    kube.api
      .get<T>(path)
      .catch((error: Error) =>
        error instanceof KubeError && error.status === 404 ? undefined : Promise.reject(error),
      ),
  );
