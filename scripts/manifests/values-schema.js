import { z } from 'zod';

const text = z.string().min(1);
const anything = z.record(z.string(), z.unknown());
const strings = z.record(z.string(), z.string());
const flag = (description) => z.boolean().describe(description);
const group = (description, fields) => z.strictObject(fields).describe(description);
const sidecar = (name) => text.describe(`The image of Kubernetes' ${name} sidecar.`);

const values = z.strictObject({
  global: anything.optional().describe("Helm adds this when the chart is another's dependency. It is not used."),
  image: group("Ashlar's image.", {
    repository: text.describe('Where the nodes find it. None is published.'),
    tag: z.string().describe("Empty means the chart's appVersion. A new one rolls through the cluster."),
    pullPolicy: z.enum(['Always', 'IfNotPresent', 'Never']).describe('For every container.'),
    pullSecrets: z.array(text).describe("Names of Secrets in the release's namespace."),
  }),
  csi: group('The sidecars of the CSI controller.', {
    provisionerImage: sidecar('provisioner'),
    attacherImage: sidecar('attacher'),
    snapshotterImage: sidecar('snapshotter'),
    resizerImage: sidecar('resizer'),
  }),
  operator: group("The operator's pods.", {
    replicas: z.int().min(0).max(9).describe("One leads. Failover off the leader's node needs a second."),
    nodeSelector: strings.describe('Labels of the nodes that may run it.'),
    tolerations: z.array(anything).describe('Taints that do not keep it off a node.'),
    resources: anything.describe('Its requests and limits.'),
  }),
  storageCluster: group('The StorageCluster named ashlar.', {
    create: flag('Whether to create it.'),
    createdBy: z
      .enum(['helm', 'operator'])
      .describe('The operator creates it for manifests that Helm does not install.'),
    spec: anything,
  }),
  storageClass: group('The StorageClass.', {
    create: flag('Whether to create it.'),
    name: text.describe('What claims give as their storageClassName.'),
    default: flag('Whether claims that name no class get this one.'),
    reclaimPolicy: z.enum(['Delete', 'Retain']).describe('What becomes of a volume when its claim is deleted.'),
    fsType: z.enum(['ext4', 'xfs']).describe('The file system of new volumes.'),
    parameters: z
      .record(z.string(), z.union([z.string(), z.number()]))
      .describe('Settings of new volumes, such as replicas.'),
  }),
  snapshotClass: group('The VolumeSnapshotClass.', {
    create: flag('Whether to create it, if the cluster has the snapshot CRDs.'),
    name: text.describe('What snapshots give as their volumeSnapshotClassName.'),
    default: flag('Whether snapshots that name no class get this one.'),
    deletionPolicy: z.enum(['Delete', 'Retain']).describe('What becomes of a snapshot when its resource is deleted.'),
  }),
  networkPolicy: group('The NetworkPolicy.', {
    create: flag("Whether to admit only Ashlar's pods to the storage ports. Metrics stay open to all."),
  }),
  monitoring: group('What the chart gives Prometheus and Grafana.', {
    labels: strings.describe('Labels for the PodMonitors and the PrometheusRule, by which a Prometheus selects them.'),
    podMonitors: group('Scraping by the Prometheus operator.', {
      enabled: flag('Whether to create PodMonitors, if the cluster has their CRD.'),
    }),
    rules: group('Alerts.', { enabled: flag('Whether to create a PrometheusRule, if the cluster has its CRD.') }),
    dashboards: group("ConfigMaps for Grafana's sidecar.", {
      enabled: flag('Whether to create them.'),
      labels: strings.describe('The labels by which the sidecar finds them.'),
      annotations: strings.describe('Their annotations, such as the one that names a folder.'),
    }),
  }),
});

/** The chart's values.schema.json, around the JSON schema of a StorageCluster's spec. */
export function valuesSchema(spec) {
  const schema = z.toJSONSchema(values, { target: 'draft-7' });
  schema.properties.storageCluster.properties.spec = { ...spec, description: 'Its spec. Every field has a default.' };
  return schema;
}
