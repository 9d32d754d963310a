// The tests share one virtual machine and its attacher, which are slow to start.
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { startCluster, until } from '../cluster/harness.js';
import { startVm } from '../vm/vm.js';
import { startAttacher } from './attacher.js';
import { verifyingFio } from './tools.js';

const MiB = 2 ** 20;
const SLOWLY_MS = 180_000;
/** As in a pod, it has a network and processes of its own. */
const POD = ['unshare', '--net', '--pid', '--fork', '--kill-child'];
let cluster, vm, attacher;

const gatewaySocket = () => cluster.process('gateway-0').nbdSocket;
const newAttacher = () => startAttacher('/run/ashlar', gatewaySocket(), { vm, wrapper: POD, driver: 'auto' });
const sh = (script, ...args) => vm.run('sh', ['-ec', script, 'sh', ...args]).then((output) => output.trim());
const attribute = (device, name) => sh('cat "/sys/block/$1/$2"', device.slice(5), name);
const devices = () => sh('ls /sys/block | grep -E "^(nbd|loop)[0-9]{4}" || :');
const write = (device, text) => sh('printf "$2" | dd of="$1" bs=4k conv=sync oflag=direct', device, text);
const read = (device) => sh('dd if="$1" bs=4k count=1 iflag=direct | tr -d "\\0"', device);
const untilInFlight = (device) =>
  until('a request is on its way', async () => /[1-9]/.test(await attribute(device, 'inflight')), SLOWLY_MS);

async function attached(volume, size, options) {
  await cluster.createVolume(volume, size);
  return attacher.attach(volume, options);
}

beforeAll(async () => {
  await Promise.all([startCluster({ gateways: 2 }).then((it) => (cluster = it)), startVm().then((it) => (vm = it))]);
  await vm.expose(gatewaySocket());
  attacher = await newAttacher();
});
afterEach(async ({ task }) => {
  if (task.result.state === 'fail') console.error(attacher.stderr(), await sh('dmesg | tail -n 40'));
});
afterAll(() => Promise.all([vm?.destroy(), cluster?.destroy()]));

test('ext4 takes a gateway kill as a pause, grows while mounted, is trimmed, and leaves nothing behind', async () => {
  const device = await attached('files', 128 * MiB);
  expect(device).toBe('/dev/nbd1000');
  expect(await attacher.attach('files')).toBe(device);
  expect(await attribute(device, 'queue/logical_block_size')).toBe('4096');
  expect(await attribute(device, 'queue/io_timeout')).toBe('1000');
  await sh('mkfs.ext4 -q -J size=4 "$1"; mount "$1" /mnt', device);

  const written = () => cluster.metric('gateway-0', 'ashlar_volume_written_bytes_total', { volume: 'files' });
  const job = { directory: '/mnt', ioengine: 'libaio', direct: 1, iodepth: 8, size: '8M', bsrange: '4k-256k' };
  const before = await written();
  let killed = false;
  const load = (async () => {
    for (let randseed = 1; !killed; randseed++) await verifyingFio({ ...job, rw: 'randwrite', randseed }, vm.run);
  })();
  const kill = (async () => {
    await until('writes flow', async () => (await written()) > before + MiB, SLOWLY_MS);
    cluster.freeze('gateway-0');
    await untilInFlight(device);
    await cluster.kill('gateway-0');
    await cluster.start('gateway-0');
  })().finally(() => (killed = true));
  await Promise.all([load, kill]);

  await cluster.admin.resizeVolume('files', 1280 * MiB);
  expect(await attacher.grow('files')).toBe(1280 * MiB);
  await vm.run('resize2fs', [device]);
  expect(Number(await sh('df -BM --output=size /mnt | tr -dc 0-9'))).toBeGreaterThan(1200);
  await sh('dd if="$1" of=/dev/null iflag=direct bs=64k skip=20479', device);

  const allocated = async () => (await cluster.admin.getVolume('files')).allocatedBytes;
  const full = await allocated();
  await sh('rm /mnt/job.0.0; sync -f /mnt; fstrim /mnt');
  await until('the space is free', async () => (await allocated()) < full - 4 * MiB);

  await expect(attacher.detach('files')).rejects.toThrow(/is mounted/);
  // The refusal has left no trace: the device survives its last close.
  await sh('umount /mnt; e2fsck -fn "$1"', device);
  const reader = vm.start(['sh', '-c', 'exec <"$1"; echo open >&2; exec sleep 600', 'sh', device]);
  await until('it is open', reader.stderr);
  await expect(attacher.detach('files')).rejects.toThrow(/is open/);
  reader.child.kill('SIGKILL');
  await reader.finished;
  await attacher.detach('files');
  expect(await attacher.list()).toEqual([]);
  await until('the device has gone', async () => (await devices()) === '');
  await until('the gateway has let go', async () => !(await cluster.admin.getVolume('files')).attachedTo);
});

test('a read-only device takes no writes', async () => {
  const device = await attached('published', 16 * MiB, { readOnly: true });
  await expect(write(device, 'changed')).rejects.toThrow(/not permitted|Read-only/);
  expect(await read(device)).toBe('');
  await expect(attacher.attach('published')).rejects.toMatchObject({ code: 'exists' });
  await attacher.detach('published');
});

test('a device works without an attacher, and the next one finds it and reconnects it', async () => {
  const [first, second] = [await attached('first', 16 * MiB), await attached('second', 16 * MiB, { readOnly: true })];
  const listed = await attacher.list();
  attacher.child.kill('SIGKILL');
  await attacher.finished;
  await write(first, 'alone');

  // The write is slow for longer than the kernel's timer, which must not fail it, and then loses its connection.
  cluster.freeze('gateway-0');
  const waiting = write(first, 'waited');
  await until('its timer has fired', () => sh('dmesg | grep "Possible stuck request.*0,4096B"'), SLOWLY_MS);
  await cluster.kill('gateway-0');
  await cluster.start('gateway-0');
  attacher = await newAttacher();
  await waiting;
  expect(await attacher.list()).toEqual(expect.arrayContaining(listed));
  expect([await read(first), await read(second)]).toEqual(['waited', '']);
  await expect(attacher.attach('second')).rejects.toMatchObject({ code: 'exists' });
  await attacher.detach('second');

  // This successor finds the kernel's connection alive, so it holds only a spare.
  const old = attacher;
  attacher = await newAttacher();
  old.child.kill('SIGKILL');
  await cluster.kill('gateway-0');
  await cluster.start('gateway-0');
  expect(await read(first)).toBe('waited');
  await attacher.detach('first');
  await until('the devices have gone', async () => (await devices()) === '');
});

test('a device never resumes after another node has had its volume, and its number is not used again', async () => {
  const device = await attached('moved', 16 * MiB);
  cluster.freeze('gateway-0');
  const failed = expect(write(device, 'stale')).rejects.toThrow(/Input\/output error/);
  await untilInFlight(device);
  await cluster.kill('gateway-0');
  const other = await cluster.connect('moved', 'gateway-1');
  await other.write(0, Buffer.from('newer'.padEnd(4096, '\0')));
  await other.close();
  await cluster.start('gateway-0');
  await failed;
  await until('it is no longer listed', async () => (await attacher.list()).length === 0);

  const again = await attacher.attach('moved');
  expect(again).not.toBe(device);
  expect(await read(again)).toBe('newer');
  await attacher.detach('moved');
});
