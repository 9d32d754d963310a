import { z } from 'zod';

const text = z.string().min(1);
const anything = z.record(z.string(), z.unknown());

const values = z.strictObject({
  // Helm adds this when the chart is another's dependency.
  global: anything.optional(),
  image: z.strictObject({
    repository: text,
    tag: z.string(),
    pullPolicy: z.enum(['Always', 'IfNotPresent', 'Never']),
    pullSecrets: z.array(text),
  }),
  csi: z.strictObject({ provisionerImage: text, attacherImage: text, snapshotterImage: text, resizerImage: text }),
  operator: z.strictObject({
    replicas: z.int().min(0).max(9),
    nodeSelector: z.record(z.string(), z.string()),
    tolerations: z.array(anything),
    resources: anything,
  }),
  storageCluster: z.strictObject({ create: z.boolean(), createdBy: z.enum(['helm', 'operator']), spec: anything }),
  storageClass: z.strictObject({
    create: z.boolean(),
    name: text,
    default: z.boolean(),
    reclaimPolicy: z.enum(['Delete', 'Retain']),
    fsType: z.enum(['ext4', 'xfs']),
    parameters: z.record(z.string(), z.union([z.string(), z.number()])),
  }),
  snapshotClass: z.strictObject({
    create: z.boolean(),
    name: text,
    default: z.boolean(),
    deletionPolicy: z.enum(['Delete', 'Retain']),
  }),
  networkPolicy: z.strictObject({ create: z.boolean() }),
});

/** The chart's values.schema.json, around the JSON schema of a StorageCluster's spec. */
export function valuesSchema(spec) {
  const schema = z.toJSONSchema(values, { target: 'draft-7' });
  schema.properties.storageCluster.properties.spec = spec;
  return schema;
}
