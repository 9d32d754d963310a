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
export const hostDir = z
  .string()
  .max(1024)
  .regex(/^(\/\.{0,2}[^/.][^/]*)+\/?$/);

const toleration = z.object({
  key: z.string().optional().describe("The taint's key. Without it, any."),
  operator: z.enum(['Equal', 'Exists']).optional().describe('Exists takes any value. Without it, Equal.'),
  value: z.string().optional().describe("The taint's value."),
  effect: z
    .enum(['', 'NoSchedule', 'PreferNoSchedule', 'NoExecute'])
    .optional()
    .describe("The taint's effect. Without it, any."),
  tolerationSeconds: z.int().optional().describe('How long a pod stays under a NoExecute taint.'),
});

const selector = z.record(z.string(), z.string());
const size = readBy(parseSize, /^[0-9]+(\.[0-9]+)? ?([kKMGTP]i?)?B?$/);
const duration = readBy(parseDuration, /^([0-9]+(\.[0-9]+)?(ms|s|m|h|d))+$/);

const quantities = z
  .record(z.string(), z.union([z.int().min(0), z.string().regex(/^[0-9]+(\.[0-9]+)?(m|k|[KMGT]i|[MGT])?$/)]))
  .optional();
const resources = (part: string) =>
  z
    .object({
      requests: quantities.describe('What the scheduler sets aside, such as cpu and memory.'),
      limits: quantities.describe('The most that it may use.'),
    })
    .optional()
    .describe(`Of each ${part}.`);

const extraDataDir = z.object({
  path: hostDir.describe('The directory, which lies outside all the others.'),
  nodeSelector: selector.default({}).describe('Labels of the nodes that have it, among those that store data.'),
  capacity: size.optional().describe('The most that it stores. Without it, the file system is the limit.'),
});

const failover = z.object({
  enabled: z
    .boolean()
    .default(true)
    .describe('Whether to move them. If not, they wait until a person gives the node up.'),
  after: duration.default('3s').describe('How long a node must be silent before its pods are moved.'),
  controllers: z
    .array(z.string().regex(/^[A-Z][A-Za-z0-9]*$/))
    .default(['StatefulSet', 'ReplicaSet', 'ReplicationController'])
    .describe('The kinds of owner that are trusted to recreate a deleted pod on another node.'),
});

const tls = z.object({
  enabled: z
    .boolean()
    .default(true)
    .describe(
      "Changing it restarts every part at once. Set it through the chart, so that the CLI in the operator's pod follows.",
    ),
  certificateDays: z
    .int()
    .min(2)
    .max(730)
    .default(365)
    .describe('The life of a certificate, which is renewed halfway through.'),
});

export const specSchema = z.object({
  managers: z
    .literal([1, 3, 5])
    .default(3)
    .describe('How many managers to run. A majority of them must be up. Cannot be changed.'),
  nodeSelector: selector
    .default({})
    .describe('Labels of the nodes that store data. Volumes can be used on every node.'),
  tolerations: z.array(toleration).default([]).describe('Taints that do not keep data off a node.'),
  dataDir: hostDir
    .default('/var/lib/ashlar')
    .describe('The directory on each node that holds the data. Cannot be changed.'),
  pairedDir: hostDir
    .optional()
    .describe('A directory on a second disk of each node, for a second local copy. Cannot be changed.'),
  capacity: size
    .optional()
    .describe('The most that each dataDir stores, such as 500Gi. Without it, the file system is the limit.'),
  extraDataDirs: z
    .array(extraDataDir)
    .max(64)
    .default([])
    .meta({ 'x-kubernetes-list-type': 'map', 'x-kubernetes-list-map-keys': ['path'] })
    .describe('Directories on further disks, each with a chunk server of its own.'),
  rebuildAfter: duration
    .default('10m')
    .describe('How long a chunk server may be away before its replicas are rebuilt elsewhere, at most 24d.'),
  verifyWrites: z.boolean().default(false).describe('Read every write back from the disk before acknowledging it.'),
  kubeletDir: hostDir.default('/var/lib/kubelet').describe("Kubelet's root directory, which k0s and MicroK8s move."),
  blockDriver: z
    .enum(['auto', 'nbd', 'loop'])
    .default('auto')
    .describe(
      "How a volume becomes a device: the kernel's NBD driver, FUSE and a loop device, or NBD where there is one.",
    ),
  resources: z
    .object({
      manager: resources('manager'),
      chunkServer: resources('chunk server'),
      gateway: resources('gateway'),
      attacher: resources('attacher'),
      csiNode: resources("node's CSI driver"),
      csiController: resources('CSI controller, without its sidecars'),
    })
    .default({})
    .describe("Replaces the small requests of a part's container. By default none has a limit."),
  failover: failover.prefault({}).describe('Moving pods off a node that has died.'),
  tls: tls.prefault({}).describe('Mutual TLS between all parts, with certificates that the operator issues.'),
});

/** A change to one of these would part the servers from their data. */
export const IMMUTABLE = ['managers', 'dataDir', 'pairedDir'] as const;

const condition = z.object({
  type: z.string().describe('Ready, Redundant, UpToDate, Settled, Drainable or Secured.'),
  status: z.enum(['True', 'False', 'Unknown']).describe('Whether it holds.'),
  reason: z.string().describe('Why, in one word.'),
  message: z.string().describe('Why, or what the operator waits for.'),
  observedGeneration: z.int().describe('The generation of the spec that it is about.'),
  lastTransitionTime: z.string().meta({ format: 'date-time' }).describe('When its status last changed.'),
});

export const statusSchema = z
  .object({
    observedGeneration: z.int().describe('The last generation of the spec that the operator has seen.'),
    conditions: z
      .array(condition)
      .meta({ 'x-kubernetes-list-type': 'map', 'x-kubernetes-list-map-keys': ['type'] })
      .describe('What holds, and what the operator waits for.'),
    managerNodes: z.array(z.string()).describe('The node of each manager, by id.'),
    managerDirs: z.array(z.string()).describe('The directory of each manager within dataDir, by id.'),
    leavingServers: z.array(z.string()).describe('Chunk servers that the operator has drained, or is about to.'),
    clusterId: z.string().describe('The identity that the data on the disks belongs to.'),
    health: z.string().describe('As in `ashlar status`: healthy, degraded or unavailable.'),
    managersUp: z.int().describe('Managers that are part of the majority.'),
    chunkServersUp: z.int().describe('Chunk servers that the managers hear.'),
    volumes: z.int().describe('How many volumes there are.'),
    degradedVolumes: z.int().describe('Volumes that lack a current copy, the unavailable ones included.'),
    capacity: z.string().describe('Of all chunk servers that take data, before replication.'),
    used: z.string().describe('The share of the capacity that is taken.'),
  })
  .partial();

export type Spec = z.output<typeof specSchema>;
export type Status = z.output<typeof statusSchema>;
export type Condition = z.output<typeof condition>;

export interface StorageCluster {
  metadata: {
    name: string;
    namespace: string;
    uid: string;
    generation: number;
    creationTimestamp: Date | string;
    annotations?: Record<string, string>;
  };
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
  const within = (inner: string, outer: string) => `${posix.resolve(inner)}/`.startsWith(`${posix.resolve(outer)}/`);
  if (data.pairedDir && within(data.pairedDir, data.dataDir)) {
    throw new AshlarError('invalid', 'spec.pairedDir: it must lie outside spec.dataDir, on another disk');
  }
  const taken = [data.dataDir, ...(data.pairedDir ? [data.pairedDir] : [])];
  for (const [index, { path }] of data.extraDataDirs.entries()) {
    const other = taken.find((dir) => within(path, dir) || within(dir, path));
    if (other) throw new AshlarError('invalid', `spec.extraDataDirs.${index}.path: it overlaps ${other}`);
    taken.push(path);
  }
  if (data.failover.controllers.some((kind) => kind === 'DaemonSet' || kind === 'Node')) {
    throw new AshlarError('invalid', 'spec.failover.controllers: the pods of a DaemonSet or a Node cannot move');
  }
  return data;
}
