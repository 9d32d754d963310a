// Follows the writes that a process makes through Linux's asynchronous I/O, from `io_submit` to `io_getevents`.
import koffi from 'koffi';

const CALLS = { x64: { setup: 206, submit: 209, collect: 208 }, arm64: { setup: 0, submit: 2, collect: 4 } }[
  process.arch
];
const [READ, WRITE] = [0, 1];

/** By the id that the kernel gives back: what notes a write's end. */
const flying = new Map();

function controlBlocks(count, pointers) {
  return [...new BigUint64Array(pointers.buffer, pointers.byteOffset, count)].map((address) => {
    const bytes = Buffer.from(koffi.decode(address, 'uint8_t', 64));
    const long = (at) => Number(bytes.readBigUInt64LE(at));
    const [flags, opcode, fd] = [bytes.readUInt32LE(12), bytes.readUInt16LE(16), bytes.readInt32LE(20)];
    return { id: long(0), flags, opcode, fd, length: long(32), offset: long(40) };
  });
}

function land(id, succeeded) {
  for (const end of flying.get(id) ?? []) end(succeeded);
  flying.delete(id);
}

/** Wraps libc's `syscall`. `beginWrite(fd, offset, length)` returns what notes the write's end. */
export function watchAio(syscall, beginWrite, unmodelled) {
  const blocking = (number, ...args) => {
    if (!Object.values(CALLS).includes(number)) unmodelled(`system call ${number}`);
    if (number === CALLS.submit && controlBlocks(args[1], args[2]).some(({ opcode }) => opcode !== READ)) {
      unmodelled('a blocking io_submit of more than reads');
    }
    const result = syscall(number, ...args);
    if (number === CALLS.collect && result > 0) {
      const events = new BigInt64Array(args[3].buffer, args[3].byteOffset, 4 * result);
      for (let at = 0; at < events.length; at += 4) land(Number(events[at]), events[at + 2] >= 0n);
    }
    return result;
  };
  const async = (number, context, count, pointers, done) => {
    if (number !== CALLS.submit) unmodelled(`system call ${number} on the thread pool`);
    const blocks = controlBlocks(count, pointers);
    for (const { id, flags, opcode, fd, offset, length } of blocks) {
      if (opcode !== WRITE || flags !== 0) unmodelled(`io_submit of opcode ${opcode} with flags ${flags}`);
      flying.set(id, beginWrite(fd, offset, length));
    }
    syscall.async(number, context, count, pointers, (error, taken) => {
      for (const { id } of blocks.slice(Math.max(0, taken))) land(id, false);
      done(error, taken);
    });
  };
  return Object.assign(blocking, { async });
}
