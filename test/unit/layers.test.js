// The repository's own ESLint configuration, on files that break the architecture in each way.
import { join } from 'node:path';
import { ESLint } from 'eslint';
import ts from 'typescript-eslint';
import { expect, test } from 'vitest';

const eslint = new ESLint({
  cwd: join(import.meta.dirname, '../..'),
  overrideConfig: ts.configs.disableTypeChecked,
  ruleFilter: ({ ruleId }) => /^(ashlar\/|no-restricted-)/.test(ruleId),
});

async function complaints(module, code) {
  const [{ messages }] = await eslint.lintText(code, { filePath: `src/${module}.ts` });
  return messages.map(({ message }) => message).join('\n');
}

test.each([
  ['store/a', "import '../manager/manager.js';", 'Imports point down'],
  ['store/a', "import type { A } from '../manager/manager.js';", 'Imports point down'],
  ['store/a', "type A = import('../manager/manager.js').Manager;", 'Imports point down'],
  ['store/a', "await import('../manager/manager.js');", 'Imports point down'],
  ['store/a', "export * from '../../src/manager/manager.js';", 'Imports point down'],
  ['store/a', "import '../../test/sim/disk.js';", 'Imports point down'],
  ['store/a', 'await import(name);', 'in a literal'],
  ['gateway/a', "import '../manager/manager.js';", 'Imports point down'],
  ['csi/node/a', "import '../../operator/schema.js';", 'Imports point down'],
  ['dev/a', "import '../cli/main.js';", 'Imports point down'],
  ['csi/a', "import '../tls/authority.js';", 'Only issuers'],
  ['novel/a', '', 'Give novel a layer'],
  ['protocol/lcr/a', "import type { A } from '../../manager/manager.js';", 'Imports point down'],
  ['protocol/lcr/a', "import '../../admin/api.js';", 'no I/O'],
  ['protocol/lcr/a', "import '../../net/tcp.js';", 'no I/O'],
  ['protocol/lcr/a', "import '../../store/file-disk.js';", 'no I/O'],
  ['protocol/lcr/a', "import '../../base/clock.js';", 'no I/O'],
  ['protocol/lcr/a', "import 'fs';", 'no I/O'],
  ['protocol/lcr/a', "import 'pino';", 'no I/O'],
  ['net/frames', "import 'node:net';", 'no I/O'],
  ['protocol/lcr/a', 'console.log(1);', "'console'"],
  ['protocol/lcr/a', 'globalThis.setTimeout(f);', "'globalThis'"],
  ['protocol/lcr/a', 'Math.random();', "'Math.random'"],
  ['base/geometry', 'Date.now();', "'Date'"],
  ['protocol/lcr/a', 'await f();', 'do not wait'],
])('in %s, `%s` is refused', async (module, code, complaint) => {
  expect(await complaints(module, code)).toContain(complaint);
});

test.each([
  ['manager/admin/a', "import '../context.js'; import '../../store/open.js'; await import('node:fs');"],
  ['protocol/lcr/a', "import 'zod'; import '../../base/marks.js'; import type { A } from '../../admin/api.js';"],
])('in %s, `%s` is allowed', async (module, code) => {
  expect(await complaints(module, code)).toBe('');
});
