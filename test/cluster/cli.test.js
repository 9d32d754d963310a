import { spawnSync } from 'node:child_process';
import { describe, expect, test } from 'vitest';
import { GiB, MiB } from '../../src/base/geometry.js';
import { reserveFreePort } from '../../src/dev/ports.js';
import { expectRefusal, scratchDir, sharedCluster } from './fixtures.js';
import { ASHLAR, ashlar, isolated, launch, until } from './harness.js';

describe('without a cluster', () => {
  test.concurrent.each([
    ['volume create a --size 0', 'more than 0'],
    ['volume create a --size -1Gi', 'not a size'],
    ['volume create a --size 17Ti', 'at most 16 TiB'],
    ['volume create a', '--size'],
    ['volume create ../a --size 1Gi', 'not a volume name'],
    ['volume create a --size 1Gi --protocol raid5', 'unknown protocol "raid5"'],
    ['volume create a --size 1Gi --protocol quorum --write-quorum 1', 'must be more than replicas'],
    ['volume create a --size 1Gi --read-quorum 2', 'use protocol "quorum"'],
    ['volume create a --size 1Gi --replicas 8', /replicas.*1 to 7/],
    ['volume create a --size 1Gi --copies 2', '--copies'],
    ['volume lsit', 'Did you mean list'],
    ['status', /--cluster.*ASHLAR_CLUSTER/],
    ['status --admin nowhere', 'host:port'],
    ['dev', '--dir'],
    ['dev stop chunk-0', 'not "stop"'],
    ['dev --managers 2', '1, 3 or 5'],
    ['gateway --node a --socket s --managers 127.0.0.1:1,127.0.0.1:2', '1, 3 or 5'],
    ['csi controller --endpoint s', '--admin'],
  ])('`%s` is refused', async (line, cause) => expectRefusal(await ashlar(...line.split(' ')), 2, cause));

  test('help goes to standard output, and succeeds', async () => {
    const help = await ashlar('volume', 'create', '--help');
    expect(help).toMatchObject({ code: 0, stderr: '', stdout: expect.stringContaining('--min-replicas') });
  });

  test('a cluster that is not there is unavailable', async () => {
    const dir = scratchDir();
    expectRefusal(await ashlar('status', '--cluster', dir), 7, `${dir} holds no local cluster`);
    const address = `127.0.0.1:${await reserveFreePort()}`;
    expectRefusal(await ashlar('status', '--admin', address, '--timeout', '200ms'), 7, address);
  });

  test('a data-path process loads neither gRPC nor the Kubernetes client', () => {
    const spy = `import { register } from 'node:module';
      register('data:text/javascript,' + encodeURIComponent(
        'import { writeSync } from "node:fs";' +
        'export const resolve = (name, context, next) => (writeSync(1, name + "\\\\n"), next(name, context))'));`;
    const missing = `${scratchDir()}/missing`;
    const common = ['--node', 'a', '--managers', '127.0.0.1:1'];
    for (const args of [
      ['chunk-server', ...common, '--name', 'a', '--listen', '127.0.0.1:0', '--data-dir', missing],
      ['gateway', ...common, '--socket', `${missing}/${'s'.repeat(200)}`],
    ]) {
      const node = ['--import', `data:text/javascript,${encodeURIComponent(spy)}`];
      const { stdout } = spawnSync(process.execPath, [...node, ASHLAR, ...args], {
        env: isolated(),
        encoding: 'utf8',
        timeout: 60_000,
      });
      expect(stdout).toContain(`../${args[0]}/main.js`);
      expect(stdout).not.toMatch(/@grpc|@kubernetes/);
    }
  });
});

describe('on a cluster', () => {
  const cluster = sharedCluster();

  test('status is the same however the cluster is named', async () => {
    const admin = cluster.file.admin.join(',');
    const [status, text, ...others] = await Promise.all([
      cluster.json('status'),
      ashlar('--cluster', cluster.dir, 'status'),
      ashlar('status', '--json', '--admin', admin),
      launch(['status', '--json'], { ASHLAR_ADMIN: admin }).finished,
    ]);
    expect(status).toMatchObject({ health: 'healthy', majority: true, gateways: [{ node: 'node-0', alive: true }] });
    expect(status.servers).toMatchObject(
      [0, 1, 2].map((n) => ({ name: `chunk-${n}`, node: `node-${n}`, state: 'up' })),
    );
    expect(text.stdout).toMatch(/Health: +healthy[^]*Managers: +3 of 3 up[^]*chunk-2 +node-2 +up/);
    for (const { stdout } of others) expect(JSON.parse(stdout).clusterId).toBe(status.clusterId);
  });

  test('a volume is created, shown, listed, grown and deleted', async () => {
    const created = await cluster.json('volume', 'create', 'life', '--size', '1000000', '--replicas', '2');
    expect(created).toMatchObject({ sizeBytes: 1_003_520, replicas: 2, minReplicas: 1, nbdUri: cluster.uri('life') });

    expect(await cluster.json('volume', 'resize', 'life', '--size', '1.5Gi')).toMatchObject({ sizeBytes: 1.5 * GiB });
    const client = await cluster.connect('life');
    expect(client.size).toBe(1.5 * GiB);
    await client.write(1.5 * GiB - MiB, Buffer.alloc(MiB, 1));
    await until('the write is counted', async () => (await cluster.admin.getVolume('life')).allocatedBytes > 0);
    const [shown, text, list, shrink, early] = await Promise.all([
      cluster.json('volume', 'show', 'life'),
      cluster.run('volume', 'show', 'life'),
      cluster.run('volume', 'list'),
      cluster.run('volume', 'resize', 'life', '--size', '1Gi'),
      cluster.run('volume', 'delete', 'life'),
    ]);
    expect(shown).toMatchObject({ health: 'healthy', allocatedBytes: MiB, attachedTo: 'node-0', publishedTo: '' });
    expect(text.stdout).toMatch(/Size: +1.5 GiB[^]*chunk-\d +node-\d/);
    expect(list.stdout).toMatch(/^life +1.5 GiB +1 MiB +mirror +2 +healthy +node-0$/m);
    expectRefusal(shrink, 2, /shrink|grow/);
    expectRefusal(early, 5, 'node-0');

    await client.close();
    expect(await cluster.json('volume', 'delete', 'life')).toEqual({ name: 'life', deleted: true });
    expectRefusal(await cluster.run('volume', 'show', 'life'), 3, 'life');
  });

  test('what only the managers can judge is refused with the cause, and changes nothing', async () => {
    const name = 'N'.repeat(128);
    const { id } = await cluster.createVolume(name, GiB);
    const before = await cluster.admin.listVolumes();
    const refusals = [
      [`volume create ${name} --size 2Gi`, 4, 'exists'],
      [`volume create ${name} --size 1Gi --replicas 2`, 4, 'exists'],
      ['volume create wide --size 1Gi --replicas 4', 6, /4 replicas.*3/],
      ['volume create zoned --size 1Gi --failure-domain example.com/rack', 6, 'example.com/rack'],
      ['volume delete nothing', 3, 'nothing'],
      ['scrub nothing', 3, 'nothing'],
      ['server drain chunk-9', 3, 'chunk-9'],
      ['server remove chunk-0', 5, 'drain'],
      ['dev kill chunk-9', 3, /chunk-9.*chunk-0/],
    ];
    await Promise.all(
      refusals.map(async ([line, ...rest]) => expectRefusal(await cluster.run(...line.split(' ')), ...rest)),
    );
    expect(await cluster.json('volume', 'create', name, '--size', '1GiB')).toMatchObject({ id });
    expect(await cluster.admin.listVolumes()).toEqual(before);
  });

  test('the JSON names the node that a volume is published to in both of its fields', async () => {
    await cluster.createVolume('published', MiB);
    await cluster.admin.publishVolume('published', 'node-0');
    const publications = [{ node: 'node-0', readOnly: false }];
    expect(await cluster.json('volume', 'show', 'published')).toMatchObject({ publishedTo: 'node-0', publications });
  });

  test('managers check a spec themselves', async () => {
    const { name, ...good } = await cluster.createVolume('good', MiB);
    for (const change of [{ name: `${name}/..` }, { sizeBytes: -4096 }, { replicas: 0 }, { protocol: 'raid5' }]) {
      const creating = cluster.admin.createVolume({ ...good, name: 'bad', ...change });
      await expect(creating).rejects.toMatchObject({ code: 'invalid' });
    }
    for (const size of [MiB + 1, 2 ** 50]) {
      await expect(cluster.admin.resizeVolume(name, size)).rejects.toMatchObject({ code: 'invalid' });
    }
  });

  test('a reader that leaves early is no error', async () => {
    const { child, finished } = launch(['volume', 'list', '--cluster', cluster.dir]);
    child.stdout.destroy();
    expect(await finished).toMatchObject({ code: 0, stderr: '' });
  });
});
