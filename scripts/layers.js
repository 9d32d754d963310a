// The ESLint rule that holds src to the layers of docs/architecture.md.
import { dirname, join, relative } from 'node:path';

const SRC = join(import.meta.dirname, '../src');

/** From the bottom up. A directory of src may import from the layers below its own, and not from those beside it. */
const LAYERS = [
  ['base', 'generated'],
  ['tls'],
  ['net'],
  ['store', 'nbd'],
  ['protocol'],
  ['admin', 'replicated-log', 'signals'],
  ['manager', 'gateway', 'chunk-server', 'attach'],
  ['operator', 'csi', 'recover'],
  ['dev'],
  ['cli'],
];

/** What a core may run from outside src/protocol. These files are held to the cores' rules too. */
export const PURE = ['base/batches', 'base/errors', 'base/geometry', 'base/majority', 'base/marks', 'net/frames'];
const PURE_PACKAGES = ['zod'];

const directoryOf = (module) => module.split('/')[0];
const layerOf = (module) => LAYERS.findIndex((layer) => layer.includes(directoryOf(module)));
const isCore = (module) => directoryOf(module) === 'protocol' || PURE.includes(module);
const moduleAt = (path) => relative(SRC, path).replace(/\.[jt]s$/, '');

/** Why the module `from` may not import `source`, or undefined if it may. */
function objection(from, source, onlyTypes) {
  if (typeof source !== 'string') return 'Name the module in a literal, so that its layer can be checked.';
  const to = source.startsWith('.') ? moduleAt(join(SRC, dirname(from), source)) : undefined;
  if (isCore(from) && !onlyTypes && !(to ? isCore(to) : PURE_PACKAGES.includes(source)))
    return `Protocol cores do no I/O: they may take only types from ${source}.`;
  if (!to) return undefined;
  if (to === 'tls/authority' && !onlyTypes && !['operator', 'dev', 'cli'].includes(directoryOf(from)))
    return 'Only issuers load the X.509 library.';
  // The managers' records are built from the admin API's types.
  if (directoryOf(from) === 'protocol' && to === 'admin/api') return undefined;
  const down = directoryOf(to) === directoryOf(from) || (layerOf(to) >= 0 && layerOf(to) < layerOf(from));
  return down ? undefined : `Imports point down, and ${directoryOf(to)} is not below ${directoryOf(from)}.`;
}

export const layers = {
  create(context) {
    const from = moduleAt(context.filename);
    const check = (node, source, onlyTypes) => {
      const message = source && objection(from, source.value, onlyTypes);
      if (message) context.report({ node, message });
    };
    return {
      Program(node) {
        if (layerOf(from) < 0)
          context.report({ node, message: `Give ${directoryOf(from)} a layer in scripts/layers.js.` });
      },
      'ImportDeclaration, ExportNamedDeclaration, ExportAllDeclaration, ImportExpression': (node) =>
        check(node, node.source, (node.importKind ?? node.exportKind) === 'type'),
      TSImportType: (node) => check(node, node.source, true),
    };
  },
};
