// Turns a JSON schema into the rows of a table.
import { stringify } from 'yaml';

export const code = (value) => `\`${stringify(value, { collectionStyle: 'flow', lineWidth: 0 }).trim()}\``;

function typeOf({ type, enum: choices, anyOf, items, properties, minimum, maximum }) {
  if (choices) return choices.map(code).join(', ');
  if (anyOf) return anyOf.map(typeOf).join(' or ');
  if (type === 'array') return `list of ${typeOf(items)}s`;
  if (type === 'object' && !properties) return 'map';
  return Math.abs(minimum) < 1e9 && maximum < 1e9 ? `${minimum} to ${maximum}` : type;
}

/** Requests and limits are Kubernetes' own, and would stand there once for every part. */
const isWorthOpening = ({ properties = {} }) =>
  !properties.requests && Object.values(properties).some(({ description }) => description);

/** A row for each field. */
export function* fieldsOf(schema, defaults, above = '') {
  for (const [name, field] of Object.entries(schema.properties)) {
    const [path, value] = [above + name, defaults?.[name] ?? field.default];
    const inner = field.items ?? field;
    const opens = isWorthOpening(inner);
    const names =
      !opens && inner.properties ? ` Its fields: ${Object.keys(inner.properties).map(code).join(', ')}.` : '';
    const shown = value === undefined || (opens && !field.items) ? '' : code(value);
    yield { path, type: typeOf(field), value: shown, meaning: (field.description ?? '') + names };
    if (opens) yield* fieldsOf(inner, field.items ? undefined : value, `${path}${field.items ? '[]' : ''}.`);
  }
}
