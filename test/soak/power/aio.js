// Follows the writes that a process makes through Linux's asynchronous I/O, from `io_submit` to `io_getevents`.
import koffi from 'koffi';

const CALLS = { x64: { setup: 206, submit: 209, collect: 208 }, arm64: { setup: 0, submit: 2, collect: 4 } }[
  process.arch
];
const [READ, WRITE] = [0, 1];
const RWF_NOWAIT = 8;
const FD_AT = 20;

/** By the id that the kernel gives back: a write's length, and what notes its end. */
const flying = new Map();

function controlBlocks(count, pointers) {
  return [...new BigUint64Array(pointers.buffer, pointers.byteOffset, count)].map((address) => {
    const bytes = Buffer.from(koffi.decode(address, 'uint8_t', 64));
    const long = (at) => Number(bytes.readBigUInt64LE(at));
    const [flags, opcode, fd] = [bytes.readUInt32LE(12), bytes.readUInt16LE(16), bytes.readInt32LE(FD_AT)];
    return { address, id: long(0), flags, opcode, fd, length: long(32), offset: long(40) };
  });
}

function land(id, bytes) {
  const { length, ends = [] } = flying.get(id) ?? {};
  for (const end of ends) end(bytes === length);
  flying.delete(id);
}

/** Gives the control blocks of a call to libc's `syscall` other descriptors, if it submits any. */
export function redirect(number, [, count, pointers], descriptorFor) {
  if (number !== CALLS.submit) return;
  for (const { address, fd } of controlBlocks(count, pointers)) koffi.encode(address, FD_AT, 'int', descriptorFor(fd));
}

/** Wraps libc's `syscall`. `beginWrite(fd, offset, length)` returns what notes the write's end. */
export function watchAio(syscall, beginWrite, unmodelled) {
  /** Returns what to tell how many the kernel took. */
  const submitting = (count, pointers) => {
    const blocks = controlBlocks(count, pointers);
    for (const { id, flags, opcode, fd, offset, length } of blocks) {
      if (opcode === READ) continue;
      if (opcode !== WRITE || flags & ~RWF_NOWAIT) unmodelled(`io_submit of opcode ${opcode} with flags ${flags}`);
      flying.set(id, { length, ends: beginWrite(fd, offset, length) });
    }
    return (taken) => blocks.slice(Math.max(0, taken)).forEach(({ id, opcode }) => opcode === WRITE && land(id, -1));
  };
  const blocking = (number, ...args) => {
    if (!Object.values(CALLS).includes(number)) unmodelled(`system call ${number}`);
    const submitted = number === CALLS.submit ? submitting(args[1], args[2]) : undefined;
    const result = syscall(number, ...args);
    submitted?.(result);
    if (number === CALLS.collect && result > 0) {
      const events = new BigInt64Array(args[3].buffer, args[3].byteOffset, 4 * result);
      for (let at = 0; at < events.length; at += 4) land(Number(events[at]), Number(events[at + 2]));
    }
    return result;
  };
  const async = (number, context, count, pointers, done) => {
    if (number !== CALLS.submit) unmodelled(`system call ${number} on the thread pool`);
    const submitted = submitting(count, pointers);
    syscall.async(number, context, count, pointers, (error, taken) => {
      submitted(taken);
      done(error, taken);
    });
  };
  return Object.assign(blocking, { async });
}
