import type { X509Certificate } from 'node:crypto';
import type { Reason } from './refusals.js';

/**
 * What a certificate can be issued for. The name of a `chunk-server`, a `gateway` or a `csi-node` is its node, and
 * limits what it may do. Any other name is only logged. An `admin` is a person with the CLI.
 */
export const ROLES = ['manager', 'chunk-server', 'gateway', 'csi-controller', 'csi-node', 'operator', 'admin'] as const;
export type Role = (typeof ROLES)[number];

export interface Identity {
  role: Role;
  name: string;
}

export const namesNode = ({ role }: Identity): boolean => ['chunk-server', 'gateway', 'csi-node'].includes(role);

/** The other end of a connection, as its certificate has proved. */
export interface Peer extends Identity {
  /** Logs and counts that it was refused something. */
  refuse(reason: Reason, why: string): void;
}

/** The files of a `--tls-dir`, in PEM, named as in a Kubernetes Secret of type `kubernetes.io/tls`. */
export const FILES = { authorities: 'ca.crt', certificate: 'tls.crt', key: 'tls.key' } as const;

/** An identity is a URI among the alternative names, because a node's name can be too long for a common name. */
export const uriOf = ({ role, name }: Identity): string =>
  `ashlar://${role}/${encodeURIComponent(name).replaceAll("'", '%27')}`;

/** Undefined unless the certificate states exactly one identity. */
export function identityOf(certificate: Pick<X509Certificate, 'subjectAltName'>): Identity | undefined {
  // Node escapes the commas within a name, so no name can pass for two.
  const [uri, ...others] = (certificate.subjectAltName ?? '').split(', ').filter((n) => n.startsWith('URI:ashlar:'));
  const match = others.length === 0 ? /^URI:ashlar:\/\/([a-z-]+)\/([^/]+)$/.exec(uri ?? '') : null;
  const role = ROLES.find((known) => known === match?.[1]);
  try {
    return role && { role, name: decodeURIComponent(match![2]!) };
  } catch {
    return undefined;
  }
}

export const describe = ({ role, name }: Identity): string => `${role} ${JSON.stringify(name)}`;
