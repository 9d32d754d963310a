import { readFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { Agent, type RequestOptions } from 'node:https';
import { isIPv6 } from 'node:net';
import type { Access } from './api.js';

const ACCOUNT = '/var/run/secrets/kubernetes.io/serviceaccount';

/** The pod's service account. The client library can read it too, but loading that takes 70 MiB. */
export function podAccess(host: string, port: string): Access {
  const server = `https://${isIPv6(host) ? `[${host}]` : host}:${port}`;
  const agent = new Agent({ keepAlive: true, timeout: 20_000, ca: readFileSync(`${ACCOUNT}/ca.crt`) });
  return {
    getCurrentCluster: () => ({ server }),
    async applyToHTTPSOptions(options: RequestOptions) {
      // Kubelet replaces the token every hour.
      const authorization = `Bearer ${(await readFile(`${ACCOUNT}/token`, 'utf8')).trim()}`;
      Object.assign(options, { agent, headers: { ...options.headers, authorization } });
    },
  };
}
