import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import ts from 'typescript-eslint';
import { layers, PURE } from './scripts/layers.js';

/** All that Node adds to the language but `Buffer` and `structuredClone`, and the language's own ways to time and chance. */
const IMPURE_GLOBALS = [
  ...Object.keys(globals.node).filter((name) => !['Buffer', 'structuredClone'].includes(name)),
  ...['globalThis', 'Promise', 'Date', 'Atomics', 'WeakRef', 'FinalizationRegistry'],
];

export default defineConfig(
  { ignores: ['dist', 'results', 'src/generated'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['src/**/*.ts'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { ashlar: { rules: { layers } } },
    rules: {
      '@typescript-eslint/switch-exhaustiveness-check': ['error', { considerDefaultExhaustiveForUnions: true }],
      'ashlar/layers': 'error',
    },
  },
  {
    files: ['src/protocol/**/*.ts', ...PURE.map((module) => `src/${module}.ts`)],
    rules: {
      'no-restricted-globals': ['error', ...IMPURE_GLOBALS],
      'no-restricted-properties': ['error', { object: 'Math', property: 'random' }],
      'no-restricted-syntax': [
        'error',
        {
          selector: ':function[async=true], AwaitExpression, ImportExpression',
          message: 'Protocol cores do not wait.',
        },
      ],
    },
  },
);
