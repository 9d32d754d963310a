import { posix } from 'node:path';
import { z } from 'zod';
import { AshlarError, messageOf } from '../base/errors.js';
import { parseDuration, parseSize } from '../base/units.js';

export const GROUP = 'ashlar.storage';
export const VERSION = 'v1alpha1';

/** Patterns reach the API server, which refuses a bad value at once. `parse` has the last word, in the status. */
const readBy = (parse: (text: string) => number, pattern: RegExp) =>
  z
    .string()
    .regex(pattern)
    .superRefine((text, context) => {
      try {
        if (parse(text) === 0) context.addIssue('it must be more than 0');
      } catch (error) {
        context.addIssue(messageOf(error));
      }
    });

/** Absolute, not the root, and with no `.` or `..` in it. */
const hostDir = z
  .string()
  .max(1024)
  .regex(/^(\/\.{0,2}[^/.][^/]*)+\/?$/);

const toleration = z.object({
  key: z.string().optional(),
  operator: z.enum(['Equal', 'Exists']).optional(),
  value: z.string().optional(),
  effect: z.enum(['', 'NoSchedule', 'PreferNoSchedule', 'NoExecute']).optional(),
  tolerationSeconds: z.int().optional(),
});

export const specSchema = z.object({
  managers: z.literal([1, 3, 5]).default(3).describe('How many managers to run. A majority of them must be up.'),
  nodeSelector: z
    .record(z.string(), z.string())
    .default({})
    .describe('Labels of the nodes that store data. Volumes can be used on every node.'),
  tolerations: z.array(toleration).default([]).describe('Taints that do not keep data off a node.'),
  dataDir: hostDir.default('/var/lib/ashlar').describe('The directory on each node that holds the data.'),
  pairedDir: hostDir.optional().describe('A directory on a second disk of each node, for a second local copy.'),
  capacity: readBy(parseSize, /^[0-9]+(\.[0-9]+)? ?([kKMGTP]i?)?B?$/)
    .optional()
    .describe('The most that each node stores, such as 500Gi. Without it, the file system is the limit.'),
  rebuildAfter: readBy(parseDuration, /^([0-9]+(\.[0-9]+)?(ms|s|m|h|d))+$/)
    .default('10m')
    .describe('How long a chunk server may be away before its replicas are rebuilt elsewhere.'),
  verifyWrites: z.boolean().default(false).describe('Read every write back from the disk before acknowledging it.'),
  kubeletDir: hostDir.default('/var/lib/kubelet').describe("Kubelet's root directory."),
});

/** A change to one of these would part the servers from their data. */
export const IMMUTABLE = ['managers', 'dataDir', 'pairedDir'] as const;

const condition = z.object({
  type: z.string(),
  status: z.enum(['True', 'False', 'Unknown']),
  reason: z.string(),
  message: z.string(),
  observedGeneration: z.int(),
  lastTransitionTime: z.string().meta({ format: 'date-time' }),
});

export const statusSchema = z
  .object({
    observedGeneration: z.int(),
    conditions: z.array(condition).meta({ 'x-kubernetes-list-type': 'map', 'x-kubernetes-list-map-keys': ['type'] }),
    managerNodes: z.array(z.string()).describe('The node of each manager, by id.'),
    clusterId: z.string().describe('The identity that the data on the disks belongs to.'),
    health: z.string().describe('As in `ashlar status`: healthy, degraded or unavailable.'),
    managersUp: z.int(),
    chunkServersUp: z.int(),
    volumes: z.int(),
  })
  .partial();

export type Spec = z.output<typeof specSchema>;
export type Status = z.output<typeof statusSchema>;
export type Condition = z.output<typeof condition>;

export interface StorageCluster {
  metadata: { name: string; namespace: string; uid: string; generation: number; creationTimestamp: Date | string };
  spec?: unknown;
  status?: Status;
}

/** Fills in the defaults, or throws an error that names each bad field. */
export function parseSpec(input: unknown): Spec {
  const { data, error } = z.strictObject(specSchema.shape).safeParse(input ?? {});
  if (error) {
    const problems = error.issues.map(({ path, message }) => `${['spec', ...path].join('.')}: ${message}`);
    throw new AshlarError('invalid', problems.join('; '));
  }
  const tidy = (path: string): string => posix.resolve(path);
  if (data.pairedDir && `${tidy(data.pairedDir)}/`.startsWith(`${tidy(data.dataDir)}/`)) {
    throw new AshlarError('invalid', 'spec.pairedDir: it must lie outside spec.dataDir, on another disk');
  }
  return data;
}
