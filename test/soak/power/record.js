// Preloaded into a process, to note how to undo each change that it makes in its data directory and when that change
// became durable. It sits under the product's own file code, at Node's and koffi's calls, and passes every call on.
// The notes outlast the process: what a killed one had not synced is still at risk under its successor.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { dirname, join, resolve } from 'node:path';
import { serialize } from 'node:v8';
import koffi from 'koffi';
import { watchAio } from './aio.js';
import { DIRECTORY, listNames, logPaths, pinOf, undoDirOf } from './undo.js';

const dataDir = resolve(process.env.SOAK_DATA_DIR);
const undoDir = undoDirOf(dataDir);
const real = { ...fs };
const { O_CREAT, O_DSYNC, O_TRUNC } = fs.constants;
const [SEEK_DATA, SEEK_HOLE, FADV_RANDOM, PUNCH_HOLE] = [3, 4, 1, 3];
const PIECE_BYTES = 2 ** 20;

const libc = koffi.load(null);
const lseek = libc.func('int64_t lseek(int, int64_t, int)');
const fadvise = libc.func('int posix_fadvise(int, int64_t, int64_t, int)');

fs.mkdirSync(undoDir, { recursive: true });
const log = fs.openSync(join(undoDir, `log-${logPaths(undoDir).length}`), 'ax');
let nextId = 0;
/** By descriptor: `{ inode, dsync, reader }`. */
const opened = new Map();
/** Writes in flight, as `{ inode, end }`. */
const growing = new Set();

function note(record) {
  const body = serialize(record);
  const length = Buffer.alloc(4);
  length.writeUInt32LE(body.length);
  if (real.writevSync(log, [length, body]) !== 4 + body.length) unmodelled('running out of space');
}

/** Notes the start of an operation, and returns what notes its end. */
function begin(record) {
  const id = nextId++;
  note({ id, ...record });
  return (succeeded) => note({ id, kind: 'end', succeeded });
}

function unmodelled(call) {
  real.writeSync(2, `the power-loss layer does not model ${call}: teach test/soak/power/record.js\n`);
  process.abort();
}

const inDataDir = (path) => typeof path === 'string' && dirname(resolve(path)) === dataDir;

function sizeOf({ inode, reader }) {
  const ends = [...growing].filter((write) => write.inode === inode).map(({ end }) => end);
  return Math.max(real.fstatSync(reader).size, ...ends);
}

function beginChange({ inode, reader }, offset, length, fields) {
  const before = Buffer.alloc(length);
  real.readSync(reader, before, 0, length, offset);
  return begin({ kind: 'data', inode, offset, before, ...fields });
}

/** Holes have nothing to bring back, so only the data in the range is noted. */
function beginErase(file, from, to) {
  const ends = [];
  for (let at = Number(lseek(file.reader, from, SEEK_DATA)); at >= 0 && at < to;) {
    const end = Math.min(Number(lseek(file.reader, at, SEEK_HOLE)), to, at + PIECE_BYTES);
    if (end > at) ends.push(beginChange(file, at, end - at));
    at = Number(lseek(file.reader, Math.max(end, at), SEEK_DATA));
  }
  return ends;
}

/** Done in one step, so that changes of names have an order. */
function changeNames(change) {
  const end = begin({ kind: 'names', inode: DIRECTORY, before: listNames(dataDir) });
  change();
  end(true);
}

/** `start(file, ...args)` returns the ends of the operations that a call on a data file amounts to. */
function intercept(name, start) {
  fs[name] = (fd, ...args) => {
    const file = opened.get(fd);
    if (!file) return real[name](fd, ...args);
    const done = args.pop();
    const ends = start(file, ...args);
    real[name](fd, ...args, (error, ...results) => {
      for (const end of ends) end(!error);
      done(error, ...results);
    });
  };
  // `promisify` finds the names of a call's results under a symbol.
  for (const key of Object.getOwnPropertySymbols(real[name])) fs[name][key] = real[name][key];
}

function beginWrite(file, offset, length) {
  const size = sizeOf(file);
  const write = { inode: file.inode, end: offset + length };
  growing.add(write);
  const fields = { dsync: file.dsync, sizeBefore: write.end > size ? size : undefined };
  return [beginChange(file, offset, length, fields), () => growing.delete(write)];
}

intercept('writev', (file, parts, offset) =>
  beginWrite(
    file,
    offset,
    parts.reduce((sum, part) => sum + part.length, 0),
  ),
);
fs.writeSync = (fd, ...args) => {
  const file = opened.get(fd);
  if (!file) return real.writeSync(fd, ...args);
  if (args.length !== 4) unmodelled('fs.writeSync without a position');
  const ends = beginWrite(file, args[3], args[2]);
  let written;
  try {
    return (written = real.writeSync(fd, ...args));
  } finally {
    for (const end of ends) end(written !== undefined);
  }
};
intercept('ftruncate', (file, size) => [
  ...beginErase(file, size, Infinity),
  beginChange(file, size, 0, { sizeBefore: sizeOf(file) }),
]);
for (const name of ['fsync', 'fdatasync']) intercept(name, ({ inode }) => [begin({ kind: 'sync', inode })]);
for (const name of ['write', 'writevSync', 'ftruncateSync', 'fsyncSync', 'fdatasyncSync']) {
  intercept(name, () => unmodelled(`fs.${name}`));
}

fs.open = (path, flags, ...args) => {
  const isDirectory = typeof path === 'string' && resolve(path) === dataDir;
  if (!isDirectory && !inDataDir(path)) return real.open(path, flags, ...args);
  if (typeof flags !== 'number' || flags & O_TRUNC) unmodelled(`opening with ${flags}`);
  const done = args.pop();
  if (flags & O_CREAT && !fs.existsSync(path)) changeNames(() => real.closeSync(real.openSync(path, 'a', ...args)));
  real.open(path, flags, ...args, (error, fd) => {
    if (error) return done(error);
    if (isDirectory) opened.set(fd, { inode: DIRECTORY });
    else {
      const reader = real.openSync(`/proc/self/fd/${fd}`, 'r');
      // Reading ahead would cache pages that a direct write is changing.
      fadvise(reader, 0, 0, FADV_RANDOM);
      const { ino: inode } = real.fstatSync(fd);
      if (!fs.existsSync(pinOf(dataDir, inode))) listNames(dataDir);
      opened.set(fd, { inode, reader, dsync: Boolean(flags & O_DSYNC) });
    }
    done(null, fd);
  });
};

for (const name of ['close', 'closeSync']) {
  fs[name] = (fd, ...args) => {
    const reader = opened.get(fd)?.reader;
    opened.delete(fd);
    if (reader !== undefined) real.closeSync(reader);
    return real[name](fd, ...args);
  };
}

const promises = { ...fs.promises };
for (const name of ['rename', 'rm', 'unlink']) {
  fs.promises[name] = async (path, ...args) =>
    inDataDir(path) ? changeNames(() => real[`${name}Sync`](path, ...args)) : promises[name](path, ...args);
}
for (const name of ['open', 'writeFile', 'appendFile', 'truncate']) {
  fs.promises[name] = (path, ...args) =>
    inDataDir(path) ? unmodelled(`fs.promises.${name}`) : promises[name](path, ...args);
}
syncBuiltinESMExports();

const beginAioWrite = (fd, offset, length) => beginWrite(opened.get(fd), offset, length);
const { load } = koffi;
koffi.load = (...library) => ({
  func(prototype, ...types) {
    const call = load(...library).func(prototype, ...types);
    if (/write|sync|truncate|rename|link|submit|uring/.test(prototype)) unmodelled(prototype);
    if (prototype.includes('syscall(')) return watchAio(call, beginAioWrite, unmodelled);
    if (!prototype.includes('fallocate')) return call;
    const async = (fd, mode, offset, length, done) => {
      if (mode !== PUNCH_HOLE) unmodelled(`fallocate in mode ${mode}`);
      const ends = beginErase(opened.get(fd), offset, offset + length);
      call.async(fd, mode, offset, length, (error, result) => {
        for (const end of ends) end(result === 0);
        done(error, result);
      });
    };
    return Object.assign(() => unmodelled('a blocking fallocate'), { async });
  },
});
