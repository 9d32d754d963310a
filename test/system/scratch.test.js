import { expect, onTestFinished, test } from 'vitest';
import { Scratch } from '../../dist/attach/scratch.js';
import { Command, Errno } from '../../dist/nbd/wire.js';

const BLOCK = 4096;
const FAR = 2 ** 42;
const ones = {
  submit({ command, data, done }) {
    expect(command).toBe(Command.read);
    data.fill(1);
    done(0);
  },
};
const blocks = (...bytes) => Buffer.concat(bytes.map((byte) => Buffer.alloc(BLOCK, byte)));
const call = (scratch, command, offset, data) =>
  new Promise((done) => scratch.submit({ command, offset, length: data?.length ?? BLOCK, data, done }));

test('writes stay in a bounded file, from which a successor reads them', async () => {
  const scratch = new Scratch(ones, undefined, 2 * BLOCK);
  onTestFinished(() => scratch.close());
  expect(await call(scratch, Command.write, FAR + BLOCK, blocks(2, 3))).toBe(0);
  expect(await call(scratch, Command.write, FAR + BLOCK, blocks(4))).toBe(0);
  expect(await call(scratch, Command.write, 0, blocks(5))).toBe(Errno.ENOSPC);
  expect(await call(scratch, Command.write, 512, blocks(5))).toBe(Errno.EINVAL);
  expect(await call(scratch, Command.zeroes, FAR)).toBe(Errno.ENOTSUP);
  for (const reader of [scratch, new Scratch(ones, scratch.fd)]) {
    const data = blocks(0, 0, 0, 0);
    expect(await call(reader, Command.read, FAR, data)).toBe(0);
    expect(data.equals(blocks(1, 4, 3, 1))).toBe(true);
  }
});
