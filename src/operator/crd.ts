import { z } from 'zod';
import { GROUP, IMMUTABLE, specSchema, statusSchema, VERSION } from './schema.js';

/** The spec's part of the chart's values schema, which refuses unknown fields. */
export function specJsonSchema(): object {
  const schema = z.toJSONSchema(specSchema, {
    target: 'draft-7',
    io: 'input',
    override({ jsonSchema }) {
      if (jsonSchema.properties) jsonSchema.additionalProperties = false;
    },
  });
  delete schema.$schema;
  return schema;
}

const structural = (schema: z.ZodType): object =>
  z.toJSONSchema(schema, {
    target: 'openapi-3.0',
    io: 'input',
    override({ jsonSchema }) {
      // The only union is a quantity, which the API server takes in just this form.
      if (jsonSchema.anyOf) {
        Object.assign(jsonSchema, {
          anyOf: [{ type: 'integer' }, { type: 'string' }],
          pattern: jsonSchema.anyOf[1]!.pattern,
          'x-kubernetes-int-or-string': true,
        });
      }
      if (jsonSchema.type !== 'number' && jsonSchema.type !== 'integer') return;
      // Every number here is whole, and zod's own bounds on those are only the limits of a double.
      jsonSchema.type = 'integer';
      if (jsonSchema.minimum === Number.MIN_SAFE_INTEGER) delete jsonSchema.minimum;
      if (jsonSchema.maximum === Number.MAX_SAFE_INTEGER) delete jsonSchema.maximum;
    },
  });

const column = (name: string, type: string, jsonPath: string, priority = 0) => ({ name, type, jsonPath, priority });
const ofCondition = (type: string, field: string): string => `.status.conditions[?(@.type=="${type}")].${field}`;

export function customResourceDefinition(): object {
  const unchanged = IMMUTABLE.map((field) => ({
    rule: `has(self.${field}) ? has(oldSelf.${field}) && self.${field} == oldSelf.${field} : !has(oldSelf.${field})`,
    message: `${field} cannot be changed, because the stored data depends on it`,
  }));
  const openAPIV3Schema = {
    type: 'object',
    description: 'Replicated block storage on the disks of the nodes. A Kubernetes cluster has one.',
    properties: {
      spec: {
        description: 'Every field has a default.',
        ...structural(specSchema),
        default: {},
        'x-kubernetes-validations': unchanged,
      },
      // Without a generation in the status, `helm --wait` would take a resource that nobody has seen for a ready one.
      status: {
        description: 'Written by the operator.',
        ...structural(statusSchema),
        default: { observedGeneration: 0 },
      },
    },
  };
  return {
    apiVersion: 'apiextensions.k8s.io/v1',
    kind: 'CustomResourceDefinition',
    metadata: { name: `storageclusters.${GROUP}` },
    spec: {
      group: GROUP,
      scope: 'Namespaced',
      names: { kind: 'StorageCluster', plural: 'storageclusters', singular: 'storagecluster', categories: ['ashlar'] },
      versions: [
        {
          name: VERSION,
          served: true,
          storage: true,
          subresources: { status: {} },
          additionalPrinterColumns: [
            column('Ready', 'string', ofCondition('Ready', 'status')),
            column('Redundant', 'string', ofCondition('Redundant', 'status')),
            column('Health', 'string', '.status.health'),
            column('Managers', 'integer', '.status.managersUp'),
            column('Servers', 'integer', '.status.chunkServersUp'),
            column('Volumes', 'integer', '.status.volumes'),
            column('Degraded', 'integer', '.status.degradedVolumes'),
            column('Capacity', 'string', '.status.capacity'),
            column('Used', 'string', '.status.used'),
            column('Reason', 'string', ofCondition('Ready', 'reason')),
            column('Age', 'date', '.metadata.creationTimestamp'),
            column('Up-to-date', 'string', ofCondition('UpToDate', 'status'), 1),
            column('Message', 'string', ofCondition('Ready', 'message'), 1),
          ],
          schema: { openAPIV3Schema },
        },
      ],
    },
  };
}
