import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { checkName } from '../../../src/admin/spec.js';
import { BLOCK, GiB, MiB, TiB } from '../../../src/base/geometry.js';
import { accessesOf, accessOf, minBytesFor } from '../../../src/csi/capability.js';
import { CLAIM, judgeStart, START_BYTES } from '../../../src/csi/node/device-start.js';
import { typeToMount } from '../../../src/csi/node/format.js';
import { parseMounts } from '../../../src/csi/node/mounts.js';
import { requiredPath, idFor, volumeNamed } from '../../../src/csi/request.js';
import { chosenNode, NODE_KEY, segmentOf } from '../../../src/csi/topology.js';
import { redundancyFor, settingsFor, sizesFor } from '../../../src/csi/volume-spec.js';
import { fileSystem, rawBlock } from '../../system/csi/capabilities.js';

const failure = (code, text) => expect.objectContaining({ code, message: expect.stringContaining(text) });

describe('volume ids', () => {
  test('are fixed for ever, since PersistentVolumes store them', () => {
    expect(idFor('pvc-0b6c1f0e-5f0a-4f6b-9d57-2f4c1f6a7e11')).toBe('pvc-0b6c1f0e-5f0a-4f6b-9d57-2f4c1f6a7e11');
    expect(idFor('hello world')).toBe('csi-b94d27b9934d3e08a52e52d7da7dabfac484efe3');
  });

  test('are valid and distinct for any names that CSI allows', () => {
    const name = fc.string({ unit: 'binary', minLength: 1, maxLength: 32 });
    const property = fc.property(name, name, (one, other) => {
      checkName(idFor(one));
      expect(idFor(one) === idFor(other)).toBe(one === other);
    });
    fc.assert(property, { seed: 1 });
    expect(() => idFor('é'.repeat(65))).toThrow(failure('invalid', '128 bytes'));
  });

  test.each(['..', '../x', 'a/b', '-o', 'a'.repeat(129)])('never let %j reach a path or a command', (id) => {
    expect(() => volumeNamed(id)).toThrow(failure('not-found', 'no volume'));
  });
});

test.each(['', 'relative', '/', '/a/..', '/a\0b'])('the path %j is refused', (path) => {
  expect(() => requiredPath('target_path', path)).toThrow(failure('invalid', 'target_path'));
});

describe('capabilities', () => {
  test.each([
    [fileSystem('ext4', [], 'MULTI_NODE_MULTI_WRITER'), 'ReadWriteMany is not possible with a file system, because'],
    [rawBlock('MULTI_NODE_SINGLE_WRITER'), 'access mode MULTI_NODE_SINGLE_WRITER'],
    [rawBlock(99), 'access mode 99'],
    [fileSystem('btrfs'), 'use ext4 or xfs'],
    [fileSystem('constructor'), 'use ext4 or xfs'],
    [fileSystem('ext4', ['noatime,bind']), 'option bind'],
    [fileSystem('ext4', ['offset=4096']), 'option offset'],
  ])('%j is refused with the code of the call and the reason', (capability, reason) => {
    expect(() => accessOf(capability, 'in-use')).toThrow(failure('in-use', reason));
  });

  test.each([null, { accessMode: { mode: 'SINGLE_NODE_WRITER' } }, { block: {} }, rawBlock('UNKNOWN')])(
    '%j is incomplete',
    (capability) => expect(() => accessOf(capability, 'in-use')).toThrow(failure('invalid', 'volume_capability')),
  );

  test('the mode or the flag ro makes a volume read-only, and errors=remount-ro does not', () => {
    expect(accessOf(rawBlock('SINGLE_NODE_READER_ONLY'), 'invalid').readOnly).toBe(true);
    expect(accessOf(fileSystem('xfs', ['noatime,ro']), 'invalid').readOnly).toBe(true);
    expect(accessOf(fileSystem('ext4', ['errors=remount-ro']), 'invalid').readOnly).toBe(false);
  });
});

describe('sizes', () => {
  const size = (requiredBytes, limitBytes, ...capabilities) =>
    sizesFor({ requiredBytes, limitBytes }, minBytesFor(accessesOf(capabilities, 'invalid'))).preferred;

  test.each([
    [0, 0, rawBlock(), GiB],
    [0, 5000, rawBlock(), BLOCK],
    [1, 0, rawBlock(), BLOCK],
    [1e9, 0, fileSystem(), 1000001536],
    [MiB, 0, fileSystem(''), 16 * MiB],
    [MiB, 0, fileSystem('xfs'), 300 * MiB],
    [16 * TiB, 16 * TiB, fileSystem('xfs'), 16 * TiB],
  ])('from %d to %d bytes for %j gives %d', (least, most, capability, expected) => {
    expect(size(least, most, capability)).toBe(expected);
  });

  test.each([
    [MiB, 100 * MiB, fileSystem('xfs'), 'out-of-range', 'file system needs'],
    [5000, 5000, rawBlock(), 'out-of-range', 'whole blocks'],
    [16 * TiB + 1, 0, rawBlock(), 'out-of-range', 'at most'],
    [2 ** 63, 0, rawBlock(), 'out-of-range', 'at most'],
    [2 * GiB, GiB, rawBlock(), 'invalid', 'above the limit'],
    [-1, 0, rawBlock(), 'invalid', 'negative'],
  ])('from %d to %d bytes for %j is %s', (least, most, capability, code, reason) => {
    expect(() => size(least, most, capability)).toThrow(failure(code, reason));
  });
});

test("Kubernetes' own parameters are passed over, and other unknown ones are refused by name", () => {
  expect(settingsFor({ 'csi.storage.k8s.io/pvc/name': 'data', replicas: '2' }).replicas).toBe(2);
  expect(() => settingsFor({ replica: '2' })).toThrow(failure('invalid', '"replica"'));
});

test('a StorageClass may choose quorum, and an unsafe one is refused with its rule', () => {
  const parameters = { protocol: 'quorum', replicas: '5', writeQuorum: '4', readQuorum: '2' };
  expect(settingsFor(parameters)).toMatchObject({ protocol: 'quorum', shared: false, writeQuorum: 4, readQuorum: 2 });
  expect(() => settingsFor({ ...parameters, readQuorum: '1' })).toThrow(failure('invalid', 'more than replicas'));
});

describe('a VolumeAttributesClass', () => {
  const quorum = { protocol: 'quorum' };

  // The result is replicas, minReplicas, readQuorum and writeQuorum.
  test.each([
    [{}, { replicas: '2' }, [2, 1, 1, 2]],
    [{ replicas: '1' }, { replicas: ' 3 ' }, [3, 2, 1, 3]],
    [{ minReplicas: '3' }, { replicas: '5' }, [5, 3, 1, 5]],
    [{ minReplicas: '3' }, { replicas: '2' }, [2, 2, 1, 2]],
    [{ minReplicas: '3' }, { minReplicas: '1' }, [3, 1, 1, 3]],
    [{ minReplicas: '1' }, { 'csi.storage.k8s.io/pvc/name': 'data' }, [3, 1, 1, 3]],
    [quorum, { replicas: '5' }, [5, 3, 3, 3]],
    [quorum, { replicas: '5', writeQuorum: '4', readQuorum: '2' }, [5, 4, 2, 4]],
    [{ ...quorum, writeQuorum: '3', readQuorum: '1' }, { replicas: '3' }, [3, 3, 1, 3]],
    [{ ...quorum, writeQuorum: '3', readQuorum: '1' }, { replicas: '5' }, [5, 3, 3, 3]],
  ])('on %j with %j gives %j, also when it is applied again', (ofClass, parameters, expected) => {
    const once = redundancyFor(settingsFor(ofClass), parameters);
    expect([once.replicas, once.minReplicas, once.readQuorum, once.writeQuorum]).toEqual(expected);
    expect(redundancyFor({ ...settingsFor(ofClass), ...once }, parameters)).toEqual(once);
  });

  test.each([
    [{}, { protocol: 'quorum' }, 'cannot set "protocol"'],
    [{}, { replicas: 'three' }, 'replicas: "three"'],
    [{}, { replicas: '2', minReplicas: '3' }, 'minReplicas must be from 1 to replicas (2)'],
    [quorum, { replicas: '5', writeQuorum: '2' }, 'more than replicas'],
  ])('on %j with %j is refused', (ofClass, parameters, reason) => {
    expect(() => redundancyFor(settingsFor(ofClass), parameters)).toThrow(failure('invalid', reason));
  });
});

test("a node whose name is too long for a label is still found from the scheduler's choice", async () => {
  const nodes = ['short', ...['a', 'b'].map((end) => `${'x.'.repeat(100)}${end}`)];
  const admin = { status: async () => ({ servers: nodes.map((node) => ({ node })) }) };
  for (const node of nodes) {
    expect(segmentOf(node)).toMatch(/^[a-z0-9][\w.-]{0,61}[a-z0-9]$/);
    expect(await chosenNode(admin, { preferred: [{ segments: { [NODE_KEY]: segmentOf(node) } }] })).toBe(node);
  }
  expect(await chosenNode(admin, { preferred: [], requisite: [{ segments: { zone: 'a' } }] })).toBeUndefined();
});

describe('formatting', () => {
  test('one set bit anywhere in the start is data, and so is a start that was not read whole', () => {
    expect(judgeStart(Buffer.alloc(START_BYTES))).toBe('blank');
    for (const offset of [0, 1080, BLOCK, 65600, START_BYTES - 1]) {
      expect(judgeStart(Buffer.alloc(START_BYTES).fill(1, offset, offset + 1))).toBe('data');
    }
    for (const length of [0, BLOCK]) expect(judgeStart(Buffer.alloc(length))).toBe('data');
  });

  test('a claim counts only while the whole first block is as the driver wrote it', () => {
    const start = Buffer.alloc(START_BYTES, 7).fill(0, 0, BLOCK);
    start.write('Ashlar is formatting this volume. It holds no data yet. (1)\n');
    expect(start.subarray(0, BLOCK)).toEqual(CLAIM);
    expect(judgeStart(start)).toBe('claimed');
    expect(judgeStart(start.fill(0x53, 1080, 1081))).toBe('data');
  });

  test('a volume is mounted only as what it holds', () => {
    expect(typeToMount('v', 'xfs', undefined)).toBe('xfs');
    expect(typeToMount('v', 'ext4', 'ext4')).toBe('ext4');
    expect(() => typeToMount('v', 'xfs', 'ext4')).toThrow(failure('in-use', 'holds xfs, not ext4'));
    expect(() => typeToMount('v', 'crypto_LUKS', undefined)).toThrow(failure('in-use', 'holds crypto_LUKS'));
    expect(() => typeToMount('v', undefined, 'ext4')).toThrow(failure('in-use', 'never formatted again'));
  });
});

test('the mount table gives the topmost mount at each path, unescaped', () => {
  const table = [
    '40 1 7:1 / /a\\040b\\134 rw,relatime - ext4 /dev/loop1 rw',
    '41 40 7:300 / /a\\040b\\134 ro,nosuid shared:5 master:2 - xfs /dev/loop300 rw,nouuid',
    '42 1 0:6 /loop2 /raw rw shared:1 - devtmpfs udev ro\n',
  ];
  expect(Object.fromEntries(parseMounts(table.join('\n')))).toEqual({
    '/a b\\': { device: '7:300', fsType: 'xfs', readOnly: true },
    '/raw': { device: '0:6', fsType: 'devtmpfs', readOnly: false },
  });
});
