import { randomBytes } from 'node:crypto';
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, beforeEach, expect, onTestFinished, test } from 'vitest';
import { MiB } from '../../src/base/geometry.js';
import { expectBytes, expectRefusal, scratchDir, sharedCluster, volumeWith } from './fixtures.js';
import { ASHLAR, launch, until } from './harness.js';
import { KubeMock, TOKEN } from './kube-mock.js';

const PODS = '/api/v1/namespaces/storage/pods';
const CLUSTERS = '/apis/ashlar.storage/v1alpha1/storageclusters';
const VOLUMES = '/api/v1/persistentvolumes';
const CLAIMS = '/api/v1/namespaces/shop/persistentvolumeclaims';

const cluster = sharedCluster({ managers: 1, tls: true });
const kube = new KubeMock();
let home;

const pod = (name, component, container = {}) => ({
  metadata: {
    name,
    namespace: 'storage',
    labels: { 'app.kubernetes.io/name': 'ashlar', 'app.kubernetes.io/component': component },
  },
  spec: { nodeName: 'node-0', containers: [{ name: component, ...container }] },
  status: { podIP: '127.0.0.1', containerStatuses: [{ state: { running: {} } }] },
});
const volume = (name, driver, volumeHandle, claim) => ({
  metadata: { name },
  spec: { csi: { driver, volumeHandle }, claimRef: { namespace: 'shop', name: claim } },
});

function write(name, content) {
  writeFileSync(join(home, name), typeof content === 'string' ? content : JSON.stringify(content));
  return join(home, name);
}

const kubeconfig = (token = TOKEN) => ({
  'current-context': 'test',
  contexts: [{ name: 'test', context: { cluster: 'mock', user: 'me', namespace: 'shop' } }],
  clusters: [{ name: 'mock', cluster: { server: `${kube.url}/`, 'insecure-skip-tls-verify': true } }],
  users: [{ name: 'me', user: { token } }],
});
const start = (args, env, options) => launch(args, { HOME: home, KUBECONFIG: join(home, 'config'), ...env }, options);
const run = (...args) => start(args).finished;

beforeAll(() => kube.start());
beforeAll(() => volumeWith(cluster, 'pvc-1234', Buffer.alloc(MiB, 7)));
afterAll(() => kube.stop());
afterEach(() => until('no relay is left', () => kube.children.size === 0));
beforeEach(() => {
  home = scratchDir();
  write('config', kubeconfig());
  const { admin, tlsDir } = cluster.file;
  const { nbdSocket, metricsUrl } = cluster.process('gateway-0');
  const ports = [{ name: 'metrics', containerPort: Number(new URL(metricsUrl).port) }];
  const storageCluster = (namespace, creationTimestamp, status) => ({
    metadata: { namespace, creationTimestamp },
    status,
  });
  kube.forbidden = /^$/;
  kube.pods = { operator: { ASHLAR_ADMIN: admin.join(), ASHLAR_TLS_DIR: tlsDir }, gateway: {} };
  kube.objects = {
    [CLUSTERS]: [storageCluster('stray', '2020-01-01'), storageCluster('storage', '2021-01-01', { conditions: [] })],
    [PODS]: [
      pod('operator', 'operator'),
      pod('gateway', 'gateway', { args: ['gateway', `--socket=${nbdSocket}`], ports }),
    ],
    [VOLUMES]: [
      volume('pv-1', 'csi.ashlar.storage', 'pvc-1234', 'data'),
      volume('pv-2', 'other', 'pvc-1234', 'foreign'),
    ],
    [CLAIMS]: Object.entries({ data: 'pv-1', foreign: 'pv-2', pending: undefined }).map(([name, volumeName]) => ({
      metadata: { name },
      spec: { volumeName },
    })),
  };
});

test('`kubectl ashlar` finds ~/.kube/config, and passes over a pod that does not answer', async () => {
  mkdirSync(join(home, '.kube'));
  write('.kube/config', kubeconfig());
  kube.objects[PODS].unshift(pod('on-a-dead-node', 'operator'));
  const program = join(home, 'kubectl-ashlar');
  symlinkSync(ASHLAR, program);
  const env = { KUBECONFIG: '', ASHLAR_CLUSTER: join(home, 'not-meant') };
  const { code, stdout } = await start(['status'], env, { program }).finished;
  expect(stdout).toContain((await cluster.admin.status()).clusterId);
  expect(code).toBe(0);
  expect((await start(['top', '--help'], env, { program }).finished).stdout).toMatch(
    /^Usage: kubectl ashlar top[^]*\n {2}kubectl ashlar top\n/,
  );
});

test("a claim's snapshots are listed by the name that took them", async () => {
  expect((await run('snapshot', 'create', 'data', 'monday')).code).toBe(0);
  onTestFinished(() => cluster.admin.deleteSnapshot('monday'));
  const { stdout } = await run('snapshot', 'list', 'data', '--json');
  expect(JSON.parse(stdout)).toMatchObject([{ name: 'monday', volume: 'pvc-1234' }]);
});

test('a volume is found by its claim, through a kubeconfig in several files', async () => {
  const { users, ...rest } = kubeconfig();
  const files = [
    join(home, 'missing'),
    write('empty', '# nothing\r\n'),
    write('a', rest),
    write('b', { users }),
    write('c', kubeconfig('old')),
  ];
  const { stdout } = await start(['volume', 'show', 'data'], { KUBECONFIG: files.join(':') }).finished;
  expect(stdout).toMatch(/^Name: +pvc-1234\nClaim: +shop\/data\n[^]*chunk-2 +node-2 +1 +0 +0 +up\n$/);
  const top = await run('top', 'shop/data', '-n', 'elsewhere', '--interval=100ms');
  expect(top.stdout).toMatch(/^shop\/data +0B/m);
});

test('an image goes in as a claim, and comes out again', async () => {
  const data = randomBytes(20 * MiB).fill(1, 0, 1);
  writeFileSync(join(home, 'in'), data);
  expectRefusal(
    await run('volume', 'import', 'moved', join(home, 'in'), '--claim', 'data'),
    4,
    '"data" already exists',
  );
  const imported = await run('volume', 'import', 'moved', join(home, 'in'), '--claim', 'fresh', '--block');
  expect(imported).toMatchObject({ code: 0, stderr: '', stdout: expect.stringContaining('Claim: shop/fresh') });
  expect(kube.objects[VOLUMES].slice(2)).toMatchObject([
    { spec: { volumeMode: 'Block', csi: { volumeHandle: 'moved' } } },
  ]);
  expect(await run('volume', 'export', 'pvc/fresh', join(home, 'out'))).toMatchObject({ code: 0, stderr: '' });
  expectBytes(readFileSync(join(home, 'out')), data);
});

test('what cannot be done is refused with the cause', async () => {
  expectRefusal(
    await run('volume', 'show', 'nothing'),
    3,
    'no volume named "nothing", and no claim nothing in the namespace shop',
  );
  expectRefusal(await run('volume', 'show', 'pvc/pending'), 3, 'no volume yet');
  expectRefusal(await run('volume', 'show', 'pvc/foreign'), 3, "not Ashlar's");
  expectRefusal(await run('volume', 'show', 'shop/../secrets'), 2, "not a namespace's name");
  expectRefusal(await run('volume', 'delete', 'pvc-1234'), 5, 'belongs to the claim shop/data');
  kube.forbidden = /exec/;
  expectRefusal(await run('status'), 9, 'pods/exec in storage');
  kube.objects[PODS] = [];
  expectRefusal(await run('status'), 7, 'no operator pod is running in storage');
  delete kube.objects[CLUSTERS];
  expectRefusal(await run('status'), 7, 'context test has no StorageCluster');
  expectRefusal(await run('status', '--kubeconfig', write('stranger', kubeconfig('wrong'))), 9, 'Unauthorized');
});
