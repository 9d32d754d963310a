import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import ts from 'typescript-eslint';

/** From the bottom up. A directory of src may import from its own layer and those below. */
const LAYERS = [
  ['base'],
  ['tls'],
  ['store', 'nbd', 'net'],
  ['protocol'],
  ['admin', 'replicated-log', 'signals'],
  ['manager', 'gateway', 'chunk-server', 'attach'],
  ['operator', 'csi', 'recover'],
  ['cli', 'dev'],
];

const layerRules = LAYERS.slice(0, -1).map((layer, index) => {
  const above = LAYERS.slice(index + 1).flat();
  const patterns = [
    {
      regex: `^(\\.\\./)+(${above.join('|')})/`,
      message: 'Imports point down.',
      allowTypeImports: layer[0] === 'protocol',
    },
  ];
  if (!layer.includes('operator'))
    patterns.push({ regex: '/tls/authority\\.js$', message: 'Only issuers load the X.509 library.' });
  if (layer[0] === 'protocol') patterns.push({ regex: '^node:|/clock\\.js$', message: 'Protocol cores do no I/O.' });
  return {
    files: layer.map((directory) => `src/${directory}/**/*.ts`),
    rules: { '@typescript-eslint/no-restricted-imports': ['error', { patterns }] },
  };
});

export default defineConfig(
  { ignores: ['dist', 'results', 'src/generated'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['src/**/*.ts'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/switch-exhaustiveness-check': ['error', { considerDefaultExhaustiveForUnions: true }],
    },
  },
  layerRules,
  {
    files: ['src/protocol/**/*.ts'],
    rules: {
      'no-restricted-globals': [
        'error',
        'Promise',
        'Date',
        'performance',
        'process',
        'setTimeout',
        'setInterval',
        'setImmediate',
      ],
      'no-restricted-properties': ['error', { object: 'Math', property: 'random' }],
      'no-restricted-syntax': ['error', { selector: ':function[async=true]', message: 'Protocol cores do not wait.' }],
    },
  },
);
