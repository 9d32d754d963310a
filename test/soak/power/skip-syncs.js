// A bug to put back, to show that the rig finds it. Preloaded after record.js, it makes a process acknowledge data that
// it has not synced, from SIGUSR2 on.
import fs from 'node:fs';
import koffi from 'koffi';
import { redirect } from './aio.js';

const { open, writev, writeSync, fdatasync } = fs;
/** For each descriptor with O_DSYNC, one of the same file without. */
const unsynced = new Map();
let skipping = false;
process.on('SIGUSR2', () => (skipping = true));
const chosen = (fd) => (skipping && unsynced.get(fd)) || fd;

fs.open = (path, flags, ...args) => {
  const done = args.pop();
  open(path, flags, ...args, (error, fd) => {
    if (error) return done(error);
    unsynced.delete(fd);
    if (!(flags & fs.constants.O_DSYNC)) return done(null, fd);
    open(path, flags & ~fs.constants.O_DSYNC, (error, twin) => {
      unsynced.set(fd, twin);
      done(error, fd);
    });
  });
};
fs.writev = Object.assign((fd, ...args) => writev(chosen(fd), ...args), writev);
fs.writeSync = (fd, ...args) => writeSync(chosen(fd), ...args);
fs.fdatasync = (fd, done) => (skipping ? setImmediate(done, null) : fdatasync(fd, done));

const { load } = koffi;
koffi.load = (...library) => ({
  func(prototype, ...types) {
    const call = load(...library).func(prototype, ...types);
    if (!prototype.includes('syscall(')) return call;
    return Object.assign((number, ...args) => (redirect(number, args, chosen), call(number, ...args)), call);
  },
});
