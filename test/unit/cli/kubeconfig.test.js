import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { openKubeconfig } from '../../../src/cli/kube/config.js';
import { scratchDir } from '../../cluster/fixtures.js';

const CONFIG = `current-context: one
contexts:
  - { name: one, context: { cluster: here, user: me } }
  - { name: two, context: { cluster: here, user: me, namespace: shop } }
  - { name: broken, context: { cluster: gone, user: me } }
clusters:
  - { name: here, cluster: { server: 'https://127.0.0.1:1' } }
users:
  - { name: me, user: { token: SECRET } }
`;
let file;

beforeEach(() => {
  const home = scratchDir();
  file = join(home, 'config');
  vi.stubEnv('HOME', home).stubEnv('KUBECONFIG', file);
});
afterEach(() => vi.unstubAllEnvs());

function open(text, options = {}) {
  if (text !== undefined) writeFileSync(file, text);
  return openKubeconfig(options);
}

test('the namespace is that of the flag, of the context, or the default', async () => {
  expect(await open(CONFIG)).toMatchObject({ context: 'one', namespace: 'default', server: 'https://127.0.0.1:1' });
  expect(await open(CONFIG, { context: 'two' })).toMatchObject({ context: 'two', namespace: 'shop' });
  expect(await open(`\ufeff${CONFIG.replaceAll('\n', '\r\n')}`, { namespace: 'x' })).toMatchObject({ namespace: 'x' });
});

test.each([
  [undefined, {}, 'there is no kubeconfig'],
  ['', {}, 'no current context'],
  [CONFIG.replace('current-context: one', ''), {}, 'its contexts are: one, two, broken'],
  [CONFIG, { context: 'three' }, 'no context "three"'],
  [CONFIG, { context: 'broken' }, 'lacks the cluster'],
  [`${CONFIG}  }`, {}, 'cannot read the kubeconfig'],
])('one that names no cluster is refused, and nothing stands in for it: %#', async (text, options, cause) => {
  const error = await open(text, options).catch((error) => error);
  expect(error).toMatchObject({ code: 'invalid', message: expect.stringContaining(cause) });
  expect(error.message).not.toContain('SECRET');
});
