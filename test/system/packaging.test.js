// Ashlar as a user gets it: a fresh clone, the tarball of `npm pack`, and a git URL. Each needs the npm registry.
import { execFile, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { expectBytes, scratchDir } from '../cluster/fixtures.js';
import { isolated, temporaryDir } from '../cluster/harness.js';
import { read, ROOT, shellBlocks } from '../unit/docs/pages.js';

const run = async (command, args, options) => (await promisify(execFile)(command, args, options)).stdout;
let clone;

/** It keeps the user's settings for the registry, and installs "globally" into `prefix`. */
function shell(line, cwd, prefix) {
  // The npm that runs the tests has left its own project in these, and perhaps `--silent`.
  const inherited = Object.entries(isolated()).filter(
    ([name]) => !/^npm_(package|lifecycle|config_((local_|global_)?prefix|loglevel))/.test(name),
  );
  const PATH = process.env.PATH.split(':')
    .filter((dir) => !dir.includes('node_modules'))
    .join(':');
  const npm = { npm_config_prefix: prefix, npm_config_prefer_offline: 'true', npm_config_audit: 'false' };
  return run('sh', ['-ec', line], {
    cwd,
    env: { ...Object.fromEntries(inherited), HOME: process.env.HOME, PATH, ...npm },
  });
}

async function expectToRunAVolume(bin) {
  const cwd = scratchDir();
  const options = { cwd, env: isolated({ ASHLAR_CLUSTER: 'cluster' }) };
  const dev = spawn(join(bin, 'ashlar'), ['dev', '--dir', 'cluster', '--tls'], {
    ...options,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const stopped = once(dev, 'close');
  onTestFinished(() => (dev.kill(), stopped));
  expect(String(await Promise.race([once(dev.stdout, 'data'), stopped]))).toContain('is ready');
  const data = randomBytes(2 ** 20).fill(1, 0, 1);
  writeFileSync(join(cwd, 'in'), data);
  await run(join(bin, 'ashlar'), ['volume', 'import', 'data', 'in'], options);
  await run(join(bin, 'ashlar'), ['volume', 'export', 'data', 'out'], options);
  expectBytes(readFileSync(join(cwd, 'out')), data);
  // This loads the Kubernetes client.
  writeFileSync(join(cwd, 'kubeconfig'), '{}');
  const plugin = run(join(bin, 'kubectl-ashlar'), ['status', '--kubeconfig', 'kubeconfig'], options);
  await expect(plugin).rejects.toMatchObject({ code: 2, stderr: expect.stringContaining('no current context') });
}

beforeAll(async () => {
  clone = temporaryDir();
  const made = ['.git', 'node_modules', 'dist', 'generated', 'results'];
  cpSync(ROOT, clone, { recursive: true, filter: (path) => !made.includes(basename(path)) });
  const git = 'git -c user.name=test -c user.email=test@localhost -c commit.gpgsign=false';
  await shell(`${git} init -q && ${git} add -A && ${git} commit -qm Test`, clone, clone);
});
afterAll(() => rmSync(clone, { recursive: true, force: true }));

test("the README's commands work in a fresh clone", async () => {
  const prefix = scratchDir();
  const commands = shellBlocks('README.md')
    .flat()
    .filter((line) => line.startsWith('npm '));
  expect(commands).toEqual(['npm start', 'npm test', 'npm install --global .']);
  expect(await shell(commands[0], clone, prefix)).toContain('every byte matches');
  expect(read('.ci/run')).toMatch(/\bnpm test\b/);
  await shell(commands[2], clone, prefix);
  expect(await run(join(prefix, 'bin/kubectl-ashlar'), ['--help'], { env: isolated() })).toMatch(
    /^Usage: kubectl ashlar/,
  );
});

test('installed from the tarball, it runs a volume', async () => {
  const prefix = scratchDir();
  await shell(`npm pack --pack-destination ${prefix}`, clone, prefix);
  await shell('npm install --global ./ashlar-*.tgz', prefix, prefix);
  await expectToRunAVolume(join(prefix, 'bin'));
});

test('installed from a git URL, it runs a volume', async () => {
  const prefix = scratchDir();
  await shell(`echo {} >package.json && npm install git+file://${clone}`, prefix, prefix);
  await expectToRunAVolume(join(prefix, 'node_modules/.bin'));
});

test('a global install from a git URL, which npm gets wrong, names a command that works', async () => {
  const prefix = scratchDir();
  const { stderr } = await shell(`npm install --global git+file://${clone}`, prefix, prefix).catch((error) => error);
  // Without an error, npm has been mended.
  if (stderr)
    await shell(/npm install --global "\$.*/.exec(stderr)[0].replace('URL', `git+file://${clone}`), prefix, prefix);
  expect(await run(join(prefix, 'bin/ashlar'), ['--help'], { env: isolated() })).toMatch(/^Usage: ashlar/);
});
