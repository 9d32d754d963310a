import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import {
  closeSync,
  ftruncateSync,
  openSync,
  readdirSync,
  readFileSync,
  readSync,
  statSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { afterEach, expect, test } from 'vitest';
import { GiB, KiB, MiB } from '../../src/base/geometry.js';
import {
  expectBytes,
  expectContent,
  expectRefusal,
  ownCluster,
  scratchDir,
  sharedCluster,
  volumeWith,
} from './fixtures.js';
import { ASHLAR, isolated, launch, until } from './harness.js';
import { onTerminal } from './terminal.js';

const cluster = sharedCluster({ managers: 1 });
const names = async () => (await cluster.admin.listVolumes()).map(({ name }) => name);
const scratchVolumes = async () => (await names()).filter((name) => name.endsWith('.partial'));
const noise = (bytes) => randomBytes(bytes).fill(1, 0, 1);
const piping = (...args) => launch(args, { ASHLAR_CLUSTER: cluster.dir }, { stdin: 'pipe' });

afterEach(async () => expect(await scratchVolumes()).toEqual([]));

function imageOf(data) {
  const path = join(scratchDir(), 'an image');
  writeFileSync(path, data);
  return path;
}

test.each([
  ['mirror', 64 * GiB, []],
  ['shared-quorum', 3 * GiB, ['--shared', '--protocol=quorum']],
])('a sparse image goes into a %s volume and out again, and stays sparse', async (name, size, flags) => {
  const [before, after] = ['before', 'after'].map((file) => join(scratchDir(), file));
  const fd = openSync(before, 'w');
  ftruncateSync(fd, size);
  const islands = [
    [0, 4 * KiB],
    [GiB - 512 * KiB, MiB],
    [size - 8 * KiB, 8 * KiB],
  ].map(([at, bytes]) => [at, noise(bytes)]);
  // More separate ranges than one answer about a volume's holes can name.
  for (let block = 0; block < 300; block++) islands.push([2 * GiB + block * 8 * KiB, noise(4 * KiB)]);
  for (const [at, data] of [...islands, [16 * MiB, Buffer.alloc(8 * MiB)]]) writeSync(fd, data, 0, data.length, at);
  closeSync(fd);
  const dataBytes = islands.reduce((sum, [, data]) => sum + data.length, 0);

  const imported = await cluster.json('volume', 'import', name, before, ...flags);
  expect(imported).toMatchObject({ name, sizeBytes: size, dataBytes, initialised: true, publications: [] });
  expect(imported.allocatedBytes).toBeLessThan(2 * dataBytes);
  expect((await cluster.json('volume', 'export', name, after)).dataBytes).toBeLessThan(2 * dataBytes);

  expect(statSync(after).size).toBe(size);
  expect(statSync(after).blocks * 512).toBeLessThan(dataBytes + 256 * KiB);
  const copy = openSync(after, 'r');
  for (const [at, data] of [...islands, [2 * GiB + 4 * KiB, Buffer.alloc(4 * KiB)]]) {
    const found = Buffer.alloc(data.length, 1);
    readSync(copy, found, 0, found.length, at);
    expectBytes(found, data);
  }
  closeSync(copy);
});

test('an image of an odd size passes through pipes, filled up with zeros', async () => {
  const data = Buffer.concat([noise(MiB + 5), Buffer.alloc(2 * MiB), noise(1001)]);
  const { child, finished } = piping('volume', 'import', 'piped', '-', '--size', '5Mi');
  child.stdin.end(data);
  expect(await finished).toMatchObject({
    code: 0,
    stderr: '',
    stdout: expect.stringContaining('Imported piped: 5 MiB'),
  });
  const options = { env: isolated({ ASHLAR_CLUSTER: cluster.dir }), maxBuffer: 6 * MiB };
  expectBytes(
    execFileSync(process.execPath, [ASHLAR, 'volume', 'export', 'piped', '-'], options),
    Buffer.concat([data], 5 * MiB),
  );

  expect(await cluster.json('volume', 'import', 'odd', imageOf(data))).toMatchObject({ sizeBytes: 3 * MiB + 4 * KiB });
  await expectContent(cluster, 'odd', data.subarray(0, 3 * MiB + 512));
});

test('an export is one instant of a volume in use, and leaves it with its client', async () => {
  await cluster.createVolume('busy', 2 * GiB);
  const client = await cluster.connect('busy');
  const stamp = (count) => Buffer.alloc(4 * KiB, `${count} `.padStart(16));
  const writeBoth = async (count) => {
    for (const offset of [0, GiB]) await client.write(offset, stamp(count));
  };
  await writeBoth(1);
  await cluster.admin.createSnapshot('busy', 'first');
  let writing = true;
  const writer = (async () => {
    for (let count = 2; writing; count++) await writeBoth(count);
  })();
  const [live, kept] = ['live', 'kept'].map((file) => join(scratchDir(), file));
  await cluster.json('volume', 'export', 'busy', live);
  await cluster.json('volume', 'export', 'first', kept, '--snapshot');
  writing = false;
  await writer;
  await client.close();
  function stampsIn(path) {
    const [fd, text] = [openSync(path, 'r'), Buffer.alloc(16)];
    const stamps = [0, GiB].map((offset) => (readSync(fd, text, 0, 16, offset), Number(text)));
    closeSync(fd);
    return stamps;
  }
  const [first, second] = stampsIn(live);
  expect(second).toBeGreaterThan(1);
  expect([0, 1]).toContain(first - second);
  expect(stampsIn(kept)).toEqual([1, 1]);
});

test('bad input is refused with its cause, and leaves nothing', async () => {
  await cluster.createVolume('taken', MiB);
  const [dir, good, zipped] = [scratchDir(), imageOf(noise(8 * KiB)), imageOf(gzipSync(noise(KiB)))];
  const before = await names();
  for (const [args, ...refusal] of [
    [['import', 'taken', good], 4, 'taken exists'],
    [['import', 'new', join(dir, 'missing')], 3, 'missing'],
    [['import', 'new', dir], 2, 'not a file'],
    [['import', 'new', imageOf('')], 2, 'empty'],
    [['import', 'new', imageOf(Buffer.from('514649fb00000003', 'hex'))], 2, /qcow2.*qemu-img convert/],
    [['import', 'new', zipped], 2, /gzip.*--raw/],
    [['import', 'new', good, '--size', '4Ki'], 2, 'more than --size'],
    [['import', 'new', '-'], 2, 'give --size'],
    [['import', 'new', '-', '--size', '1Mi'], 2, 'empty'],
    [['import', 'new', good, '--claim', 'data'], 2, 'Kubernetes'],
    [['export', 'nothing', join(dir, 'out')], 3, 'nothing'],
    [['export', 'taken', good], 4, 'exists'],
    [['export', 'taken', join(dir, 'no/out')], 2, 'cannot write'],
  ]) {
    expectRefusal(await cluster.run('volume', ...args), ...refusal);
  }
  const { child, finished } = piping('volume', 'import', 'new', '-', '--size', '4Ki');
  child.stdin.end(noise(8 * KiB));
  expectRefusal(await finished, 2, 'larger than --size');
  expect(await names()).toEqual(before);
  expect(readdirSync(dir)).toEqual([]);
  expect(await cluster.json('volume', 'import', 'zipped', zipped, '--raw')).toMatchObject({ sizeBytes: 4 * KiB });
});

test('an import that is stopped leaves no volume under its name', async () => {
  async function stop(signal) {
    const { child, finished } = piping('volume', 'import', 'half', '-', '--size', '1Gi');
    child.stdin.on('error', () => {}).write(noise(2 * MiB));
    await until(
      'it writes',
      async () => (await cluster.admin.getVolume((await scratchVolumes())[0])).allocatedBytes > 0,
    );
    child.kill(signal);
    await finished;
    expect(child.signalCode).toBe(signal);
    expect(await names()).not.toContain('half');
    return scratchVolumes();
  }
  expect(await stop('SIGINT')).toEqual([]);
  const [left] = await stop('SIGKILL');
  await cluster.json('volume', 'delete', left);
});

test('a terminal gets progress, and never an image', async () => {
  const env = { ASHLAR_CLUSTER: cluster.dir };
  const { code, screen } = await onTerminal(['volume', 'import', 'watched', imageOf(noise(2 * MiB))], env);
  expect(code).toBe(0);
  expect(screen).toContain('\r\x1b[KImporting  0%  0 B of 2 MiB');
  expect(screen).toContain('\r\x1b[KImported watched');
  expect(await onTerminal(['volume', 'export', 'watched', '-'], env)).toMatchObject({
    code: 2,
    screen: expect.stringContaining('terminal'),
  });
});

test('the last copy of a volume can be exported, and a full cluster refuses an import', async () => {
  const small = await ownCluster({ managers: 1, capacity: '128Mi' });
  const data = noise(2 * MiB);
  await volumeWith(small, 'last', data);
  expectRefusal(await small.run('volume', 'import', 'large', imageOf(Buffer.alloc(160 * MiB, 1))), 6, 'no space');
  await small.kill('chunk-0', 'chunk-1');
  await small.untilHealth('last', 'unavailable');
  const path = join(scratchDir(), 'last');
  await small.json('volume', 'export', 'last', path);
  expectBytes(readFileSync(path), data);
  expect((await small.admin.listVolumes()).map(({ name }) => name)).toEqual(['last']);
});
