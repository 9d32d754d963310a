import { expect, onTestFinished, test } from 'vitest';
import { GiB, MiB } from '../../src/base/geometry.js';
import { expectRefusal, ownCluster, volumeWith } from './fixtures.js';
import { ashlar, until } from './harness.js';
import { onTerminal } from './terminal.js';

const firstLines = async (cluster) => (await cluster.run('status')).stdout.split('\n\n')[0];

test('status follows a failure from the wait for the server to the point where a person is needed', async () => {
  const cluster = await ownCluster({ managers: 1 });
  expect(await firstLines(cluster)).toBe('There is no data yet.');
  await volumeWith(cluster, 'pair', Buffer.alloc(MiB, 1), { replicas: '2' });
  expect(await firstLines(cluster)).toBe('Safe: every volume and snapshot has all its copies.');
  const [first, second] = (await cluster.admin.getVolume('pair')).placement.map(({ server }) => server);

  await cluster.kill(first);
  await until('it is missed', async () => (await cluster.admin.repairs()).absentServers[0].downForMs > 0);
  const { stdout } = await cluster.run('status');
  expect(stdout).toMatch(/^Available, with less redundancy: copies of 1 volume are missing\.\n/);
  expect(stdout).toMatch(
    new RegExp(`${first} has been down for \\d+ s. Unless it returns, a rebuild .* in (9|10) min`),
  );
  expect(stdout).toMatch(/^Degraded: +pair$/m);
  expect((await cluster.run('volume', 'show', 'pair')).stdout).toMatch(new RegExp(`^${first} .* down$`, 'm'));
  const checkup = await cluster.run('doctor');
  expect(checkup.stdout).toMatch(new RegExp(`warn +storage: these chunk servers are down: ${first}\n +Fix: `));

  await cluster.kill(second);
  await cluster.untilHealth('pair', 'unavailable');
  expect(await firstLines(cluster)).toMatch(
    /^At risk: .* 1 volume [^]*1 chunk cannot be repaired without you: bring back chunk/,
  );
  expect(await cluster.json('status')).toMatchObject({
    repairs: { copyingChunks: 0, waitingChunks: 0, strandedChunks: 1, remainingMs: null },
    impairedVolumes: [{ name: 'pair', health: 'unavailable' }],
  });
  expectRefusal(await cluster.run('doctor'), 10, /checks? failed/);

  const env = { ASHLAR_CLUSTER: cluster.dir };
  const [coloured, ...plain] = await Promise.all(
    [{}, { NO_COLOR: '1' }, { TERM: 'dumb' }].map((more) => onTerminal(['server', 'list'], { ...env, ...more })),
  );
  expect(coloured.screen).toContain('\x1b[31mdown\x1b[39m   1');
  for (const text of [...plain.map(({ screen }) => screen), stdout]) {
    expect(text).toContain('down   1');
    expect(text).not.toContain('\x1b');
  }
});

test('the managers know how much a new replica has yet to copy, and count down to nothing', async () => {
  const cluster = await ownCluster({ managers: 1, chunkServers: 2 });
  await cluster.createVolume('growing', 4 * GiB, { replicas: '1' });
  const client = await cluster.connect('growing');
  for (const chunk of [0, 1, 2, 3]) await client.write(chunk * GiB + 100 * MiB, Buffer.alloc(24 * MiB, 1));
  await client.close();
  await until('it is all counted', async () => (await cluster.admin.getVolume('growing')).allocatedBytes === 96 * MiB);

  await cluster.admin.setRedundancy('growing', { replicas: 2, minReplicas: 1, readQuorum: 1, writeQuorum: 2 });
  const seen = [];
  do seen.push(await cluster.admin.repairs());
  while (seen.at(-1).copyingChunks > 0);
  const left = seen.map(({ remainingBytes }) => remainingBytes / MiB);
  expect(seen[0]).toMatchObject({ copyingChunks: 4, waitingChunks: 0, strandedChunks: 0, absentServers: [] });
  expect(left[0]).toBeGreaterThan(48);
  expect(Math.max(...left)).toBeLessThanOrEqual(96);
  expect(left.filter((mebibytes) => mebibytes % 24 !== 0)).not.toEqual([]);
  expect(left.at(-1)).toBe(0);
  await cluster.untilHealth('growing', 'healthy');
});

test('top shows the volume that is being written, frame after frame', async () => {
  const cluster = await ownCluster({ managers: 1, chunkServers: 1, gateways: 2 });
  for (const name of ['busy', 'idle']) await volumeWith(cluster, name, Buffer.alloc(MiB, 1), { replicas: '1' });
  const client = await cluster.connect('busy');
  let writing = true;
  const writer = (async () => {
    while (writing) await client.write(0, Buffer.alloc(8192, 2));
  })();
  onTestFinished(() => ((writing = false), writer));
  await cluster.kill('gateway-1');

  const { stdout } = await cluster.run('top', '--json', '--count=2', '--interval=1s');
  const frames = stdout
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));
  expect(frames).toHaveLength(2);
  const [busy, idle] = frames[1].volumes;
  expect(frames[1].silentGateways).toEqual(['node-1']);
  expect(busy).toMatchObject({ volume: 'busy', nodes: ['node-0'], read: { bytesPerSecond: 0, meanMs: null } });
  expect(busy.write.bytesPerSecond / busy.write.operationsPerSecond).toBeCloseTo(8192, -1);
  expect(busy.write.meanMs).toBeGreaterThan(0);
  expect(idle).toMatchObject({ volume: 'idle', write: { bytesPerSecond: 0 } });

  const piped = await cluster.run('top', 'busy', '--interval=1s');
  expect(piped.stdout).toMatch(/^\S+Z .*node-1\.\nVOLUME .*\nbusy +0B +0 +- +- +[\d.]+[KM]iB .* node-0\n$/);
  const { screen } = await onTerminal(['top', '--count=2', '--interval=200ms'], { ASHLAR_CLUSTER: cluster.dir });
  expect(screen.split('\x1b[H')).toHaveLength(3);
  expectRefusal(await ashlar('top', '--admin', cluster.file.admin[0]), 2, 'needs the gateways');
});
