import type { Registry } from 'prom-client';
import type { Log } from '../base/log.js';
import type { Credentials } from '../tls/credentials.js';
import { type Expected, openCredentials } from '../tls/directory.js';
import { byLabel, Observed } from './observed.js';

export function observeTls(registry: Registry, credentials: Credentials): void {
  const observed = new Observed(registry);
  observed.counter(
    'ashlar_tls_refusals_total',
    'Connections, messages and calls refused for what a certificate is or allows.',
    () => byLabel('reason', credentials.refusals.counts),
    ['reason'],
  );
  observed.gauge(
    'ashlar_tls_certificate_expiry_timestamp_seconds',
    'When the certificate in use expires, or its authority if that is sooner.',
    () => credentials.bundle.expiresAt / 1000,
  );
  observed.gauge(
    'ashlar_tls_certificate_lifetime_seconds',
    'From the start of the certificate in use to that expiry.',
    () => (credentials.bundle.expiresAt - Date.parse(credentials.bundle.certificate.validFrom)) / 1000,
  );
  observed.gauge(
    'ashlar_tls_other_authority_connections',
    "Open connections whose peer has a certificate from another authority than this process's.",
    () => credentials.otherAuthorityConnections,
  );
  observed.gauge(
    'ashlar_tls_loaded_info',
    '1, with a digest of the ca.crt and tls.crt in use.',
    () => [[{ digest: credentials.bundle.digest }, 1]],
    ['digest'],
  );
}

/** A process's `--tls-dir`, with its metrics. Undefined if it was given none. */
export function openTls(
  dir: string | undefined,
  expected: Expected,
  log: Log,
  registry?: Registry,
): Credentials | undefined {
  if (dir === undefined) return undefined;
  const credentials = openCredentials(dir, log, expected);
  if (registry) observeTls(registry, credentials);
  return credentials;
}
