import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { AshlarError } from '../base/errors.js';
import { isControlled } from './control.js';
import { readJson } from './files.js';

export const CLUSTER_FILE = 'cluster.json';
export const PLAN_FILE = 'dev.json';

export interface ProcessEntry {
  name: string;
  role: 'manager' | 'chunk-server' | 'gateway';
  /** Null while it is not running. */
  pid: number | null;
  dataDir: string | null;
  metricsUrl: string;
  nbdSocket: string | null;
  /** Where the other processes reach it. */
  address: string | null;
  logFile: string;
}

/** What a running local cluster tells its users. */
export interface ClusterFile {
  /** Of `ashlar dev` itself. */
  pid: number;
  /** The managers' gRPC addresses. */
  admin: string[];
  /** An administrator's certificates, if the cluster uses TLS. */
  tlsDir?: string;
  processes: ProcessEntry[];
}

/** Refuses a directory that has never held a local cluster. */
export function checkClusterDir(dir: string): void {
  if (existsSync(join(dir, PLAN_FILE))) return;
  throw new AshlarError(
    'unavailable',
    `${resolve(dir)} holds no local cluster: create one with \`ashlar dev --dir DIR\``,
  );
}

/** A file left by a killed cluster is not believed: its ports may now be another's. */
export async function readClusterFile(dir: string): Promise<ClusterFile> {
  checkClusterDir(dir);
  const file = (await isControlled(dir)) && (readJson(join(dir, CLUSTER_FILE)) as ClusterFile | undefined);
  if (file) return file;
  throw new AshlarError(
    'unavailable',
    `the local cluster in ${resolve(dir)} is not running, or not ready yet: start it with \`ashlar dev --dir DIR\``,
  );
}
