import { randomBytes } from 'node:crypto';
import { closeSync, ftruncateSync, openSync, statSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { startCluster, until } from '../cluster/harness.js';
import { run, verifyingFio } from './tools.js';

const MiB = 2 ** 20;
const GiB = 2 ** 30;
const TiB = 2 ** 40;
let cluster;

beforeAll(async () => void (cluster = await startCluster()));
afterAll(() => cluster?.destroy());

async function thinVolume(name) {
  await cluster.createVolume(name, TiB);
  return cluster.uri(name);
}

const qemuIo = (uri, ...commands) => run('qemu-io', ['-f', 'raw', ...commands.flatMap((each) => ['-c', each]), uri]);

/** A sparse image of 1 TiB, with data at both ends and across the edge of a chunk. */
function sparseImage(name) {
  const path = join(cluster.dir, name);
  const fd = openSync(path, 'w');
  ftruncateSync(fd, TiB);
  for (const offset of [0, 7 * GiB - MiB - 512, TiB - 3 * MiB]) writeSync(fd, randomBytes(3 * MiB), 0, 3 * MiB, offset);
  closeSync(fd);
  return path;
}

test('nbdinfo lists a volume, with its features and its map', async () => {
  const uri = await thinVolume('described');
  const { exports, structured } = JSON.parse(await run('nbdinfo', ['--json', uri]));
  expect(structured).toBe(true);
  expect(exports[0]).toMatchObject({
    'export-size': TiB,
    contexts: ['base:allocation'],
    is_read_only: false,
    ...Object.fromEntries(['flush', 'fua', 'trim', 'zero', 'multi_conn'].map((feature) => [`can_${feature}`, true])),
    block_size_minimum: 512,
    block_size_preferred: 4096,
    block_size_maximum: 32 * MiB,
  });
  expect(await run('nbdinfo', ['--list', cluster.uri('')])).toContain('export="described"');
  await expect(run('nbdinfo', [cluster.uri('missing')])).rejects.toThrow(/missing/);

  await qemuIo(uri, 'write 500G 2M');
  const data = JSON.parse(await run('nbdinfo', ['--json', '--map', uri])).filter(({ type }) => type === 0);
  expect(data).toMatchObject([{ offset: 500 * GiB, length: 2 * MiB }]);
});

test('qemu-io writes, zeroes and discards sectors across the edge of a chunk', async () => {
  const uri = await thinVolume('sectors');
  const at = (offset) => GiB + offset;
  const changes = [`write -P 1 ${at(-16 * MiB)} 32M`, `write -f -P 2 ${at(-512)} 1024`, `write -z -u ${at(1024)} 5120`];
  await qemuIo(uri, ...changes, `write -z ${at(-4608)} 512`, `discard ${at(MiB)} 1M`, 'flush');
  const runs = [
    [1, -16 * MiB, -4608],
    [0, -4608, -4096],
    [1, -4096, -512],
    [2, -512, 512],
    [1, 512, 1024],
    [0, 1024, 6144],
    [1, 6144, MiB],
    [0, MiB, 2 * MiB],
    [1, 2 * MiB, 16 * MiB],
  ];
  await qemuIo(uri, ...runs.map(([byte, from, to]) => `read -P ${byte} ${at(from)} ${to - from}`));
  await expect(qemuIo(uri, `read -P 1 ${at(0)} 512`)).rejects.toThrow(/verification failed/);
});

const convert = (...args) => run('qemu-img', ['convert', '-f', 'raw', '-O', 'raw', ...args]);
const nbdcopy = (...args) => run('nbdcopy', args);

async function nbdcopyOverOldData(image, uri) {
  await qemuIo(uri, 'write -P 5 300G 1M');
  await nbdcopy(image, uri);
}

test.each([
  ['qemu-img', (image, uri) => convert('-n', '--target-is-zero', image, uri), convert],
  ['nbdcopy', nbdcopyOverOldData, nbdcopy],
])('%s copies a sparse image in and out, and both copies stay thin', async (name, copyIn, copyOut) => {
  const uri = await thinVolume(name);
  const image = sparseImage(`${name}.in`);
  const copied = join(cluster.dir, `${name}.out`);
  await copyIn(image, uri);
  await copyOut(uri, copied);
  expect(await run('qemu-img', ['compare', '-f', 'raw', '-F', 'raw', image, copied])).toContain('identical');
  expect((await cluster.admin.getVolume(name)).allocatedBytes).toBeLessThan(64 * MiB);
  expect(statSync(copied).blocks * 512).toBeLessThan(64 * MiB);
});

test('a crowd of clients with small requests each find what they wrote', async () => {
  const uris = await Promise.all(Array.from({ length: 16 }, (_, n) => thinVolume(`crowd-${n}`)));
  const job = { ioengine: 'nbd', rw: 'randwrite', bsrange: '4k-16k', size: '2M', loops: 2 };
  const reports = await Promise.all(
    uris.map((uri, n) => verifyingFio({ ...job, uri, randseed: n, iodepth: 1 + (n % 3) })),
  );
  for (const { read } of reports) expect(read.io_bytes).toBe(4 * MiB);
});

test('fio finds all that it wrote, also after kill -9 of every process in the middle of other writes', async () => {
  const uri = await thinVolume('fio');
  const common = { ioengine: 'nbd', uri, rw: 'randwrite', iodepth: 32 };
  const jobs = [
    { ...common, bs: '4k', offset: '512G', size: '512G', io_size: '4M', norandommap: 1 },
    { ...common, bsrange: '512-2M', offset: `${GiB - 32 * MiB + 512}`, size: '64M' },
    { ...common, bs: '512', offset: '9G', size: '1M' },
  ];
  const sizes = [];
  for (const job of jobs) sizes.push((await verifyingFio(job)).write.io_bytes);

  const written = () => cluster.metric('gateway-0', 'ashlar_volume_written_bytes_total', { volume: 'fio' });
  const before = await written();
  const endless = { ...common, bs: '64k', offset: '20G', size: '64M', time_based: 1, runtime: 120 };
  const interrupted = expect(verifyingFio(endless)).rejects.toThrow();
  await until('writes flow', async () => (await written()) > before + 8 * MiB);
  await cluster.crash();
  await interrupted;
  await cluster.open();

  for (const [i, job] of jobs.entries()) {
    expect(sizes[i]).toBeGreaterThan(0);
    expect((await verifyingFio({ ...job, verify_only: 1 })).read.io_bytes).toBe(sizes[i]);
  }
});
