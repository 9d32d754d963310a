import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { GiB } from '../../../src/base/geometry.js';
import { factsOf } from '../../../src/cli/doctor/facts.js';
import { judgeClasses, judgeConditions, judgePods } from '../../../src/cli/doctor/installation.js';
import { judgeNode } from '../../../src/cli/doctor/node.js';
import { judgeStorage } from '../../../src/cli/doctor/storage.js';
import { scratchDir } from '../../cluster/fixtures.js';

const text = (findings) => findings.map(({ level, message, fix }) => `${level}: ${message}; ${fix}`).join('\n');

test("a node's facts are read from its files, with links followed within them", () => {
  const root = scratchDir();
  for (const [path, content] of Object.entries({
    'proc/sys/kernel/osrelease': '6.1.0-test\n',
    'proc/misc': '229 fuse\n237 loop-control\n',
    'proc/devices': 'Block devices:\n  7 loop\n',
    'proc/filesystems': 'nodev\ttmpfs\n\text4\n',
    'usr/lib/modules/6.1.0-test/modules.dep': 'kernel/drivers/block/nbd.ko.xz:\nkernel/fs/xfs/not-xfs.ko:\n',
    'elsewhere/kubelet/plugins_registry/socket': '',
    'var/lib/other': '',
  })) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), content);
  }
  for (const [link, target] of Object.entries({ lib: 'usr/lib', 'var/lib/k0s': '/elsewhere', circle: '/circle' }))
    symlinkSync(target, join(root, link));
  expect(factsOf(root, { dataDirs: ['/not/made/yet'], kubeletDir: '/circle' })).toMatchObject({
    kernel: '6.1.0-test',
    modules: { fuse: 'loaded', loop: 'loaded', ext4: 'loaded', nbd: 'loadable', xfs: 'absent' },
    dirs: [{ path: '/not/made/yet' }],
    kubeletDirs: ['/var/lib/k0s/kubelet'],
  });
  expect(factsOf('/', { dataDirs: ['/dev/shm/ashlar'] }).dirs[0].type).toBe('tmpfs');
});

const modules = { nbd: 'absent', fuse: 'loaded', loop: 'loaded', ext4: 'loaded', xfs: 'absent' };
const disk = { path: '/data', type: 'disk', freeBytes: 50 * GiB, totalBytes: 100 * GiB };

test.each([
  [{}, /^ok: Linux 5.15.0, FUSE and loop, 50 GiB free in \/data; $/],
  [{ kernel: '5.4.0-200' }, /^fail: .*older than 5.8/],
  [{ modules: { ...modules, fuse: 'absent' } }, /^fail: .*no fuse module.*modprobe fuse/],
  [{ modules: { ...modules, fuse: 'absent', nbd: 'loaded' } }, /^ok: .*NBD driver/],
  [{ modules: { ...modules, loop: 'loadable' } }, /^warn: .*modprobe loop/],
  [{ modules: { ...modules, ext4: 'absent' } }, /^warn: .*neither ext4 nor XFS/],
  [{ dirs: [{ ...disk, type: 'tmpfs' }] }, /^fail: .*a restart empties/],
  [{ dirs: [{ ...disk, freeBytes: 5 * GiB }] }, /^warn: \/data has 5 GiB free of 100 GiB/],
  [{ kubeletDirs: ['/var/lib/k0s/kubelet'] }, /^fail: no kubelet .*kubeletDir to \/var\/lib\/k0s\/kubelet$/],
  [{ now: -600_000 }, /^warn: .*10 min apart/],
  [{ now: 7_201_000 }, /^fail: .*2 h 0 min apart/],
])('a node with %j', (change, expected) => {
  const facts = { kernel: '5.15.0', modules, dirs: [disk], kubeletDirs: ['/kubelet'], now: 500, ...change };
  expect(text(judgeNode('a', facts, { kubeletDir: '/kubelet', blockDriver: 'auto', between: [0, 1000] }))).toMatch(
    expected,
  );
});

test('a pod that is not ready is explained', () => {
  const pod = (container) => ({
    metadata: { name: 'p', namespace: 'n' },
    status: { containerStatuses: [{ name: 'c', image: 'i', ...container }] },
  });
  const lastState = { terminated: { message: 'starting\nashlar: the directory belongs to another cluster\n' } };
  expect(text(judgePods([pod({ state: { waiting: { reason: 'ImagePullBackOff' } } })]))).toMatch(
    /^fail: .*image i .*build the image/,
  );
  expect(text(judgePods([pod({ state: { waiting: { reason: 'CrashLoopBackOff' } }, lastState })]))).toMatch(
    /^fail: .*another cluster; kubectl -n n logs p -c c --previous$/,
  );
  const conditions = [
    { type: 'Ready', status: 'False', reason: 'WaitingForNodes', message: 'none' },
    { type: 'Redundant', status: 'False' },
  ];
  expect(judgeConditions({ metadata: {}, status: { conditions } }).map(({ level }) => level)).toEqual(['fail', 'warn']);
});

test.each([
  [{ 'csi.storage.k8s.io/fstype': 'xfs' }, /^ok: mirror, 3 replicas/],
  [{ replicas: '4' }, /^fail: 4 replicas .* nodes .* are 3/],
  [{ failureDomain: 'zone' }, /^fail: .*values of zone .* are 2/],
  [{ copies: '2' }, /^fail: unknown parameter "copies"/],
])('a StorageClass with %j', (parameters, expected) => {
  const classes = ['other', 'csi.ashlar.storage'].map((provisioner) => ({
    metadata: { name: 'a' },
    provisioner,
    parameters,
  }));
  expect(text(judgeClasses(classes, [{ zone: 'a' }, { zone: 'b' }, {}]))).toMatch(expected);
});

test('a chunk server that fills up is named', async () => {
  const none = { total: 0, degraded: 0, unavailable: 0 };
  const servers = [50, 86, 96].map((usedBytes) => ({ name: 'a', state: 'up', usedBytes, capacityBytes: 100 }));
  const status = async () => ({ majority: true, volumes: none, snapshots: none, managers: [], gateways: [], servers });
  expect(text(await judgeStorage({ status }))).toMatch(/^ok: .*\nwarn: .*86% full.*\nfail: .*96% full.*$/);
});
