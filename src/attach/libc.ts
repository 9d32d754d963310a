import { constants, existsSync, readFileSync } from 'node:fs';
import { getSystemErrorName } from 'node:util';
import koffi from 'koffi';
import { attributePath } from './block-device.js';

const library = koffi.load(null);
const declare = <Args extends unknown[]>(prototype: string) => library.func(prototype) as (...args: Args) => number;

/** Each returns -1 on failure. */
export const libc = {
  read: declare<[number, Buffer, number]>('long read(int, void *, size_t)'),
  ioctl: declare<[number, number, number]>('int ioctl(int, unsigned long, unsigned long)'),
  ioctlOn: declare<[number, number, Buffer]>('int ioctl(int, unsigned long, void *)'),
  fcntl: declare<[number, number, number]>('int fcntl(int, int, long)'),
  dup2: declare<[number, number]>('int dup2(int, int)'),
  execv: declare<[string, (string | null)[]]>('int execv(const char *, const char **)'),
  mount: declare<[string, string, string, number, string]>(
    'int mount(const char *, const char *, const char *, unsigned long, const char *)',
  ),
  umount: declare<[string, number]>('int umount2(const char *, int)'),
  memfd: declare<[string, number]>('int memfd_create(const char *, unsigned int)'),
  flock: declare<[number, number]>('int flock(int, int)'),
  socket: declare<[number, number, number]>('int socket(int, int, int)'),
  bind: declare<[number, Buffer, number]>('int bind(int, const void *, unsigned int)'),
  connect: declare<[number, Buffer, number]>('int connect(int, const void *, unsigned int)'),
  listen: declare<[number, number]>('int listen(int, int)'),
  accept: declare<[number, null, null, number]>('int accept4(int, void *, void *, int)'),
  sendmsg: declare<[number, BigUint64Array, number]>('long sendmsg(int, const void *, int)'),
  recvmsg: declare<[number, BigUint64Array, number]>('long recvmsg(int, void *, int)'),
  setns: declare<[number, number]>('int setns(int, int)'),
  mknod: declare<[string, number, number]>('int mknod(const char *, unsigned int, uint64_t)'),
};

/** The name of the error of the call that has just failed. */
export const lastError = (): string => getSystemErrorName(-koffi.errno());

export function check(result: number, what: string): number {
  if (result >= 0) return result;
  const code = lastError();
  throw Object.assign(new Error(`${what} failed with ${code}`), { code });
}

const send = library.func('long send(int, const void *, size_t, int)');

/** For a socket whose sends may block. */
export const sendInPool = (fd: number, message: Buffer): Promise<void> =>
  new Promise((resolve, reject) => {
    send.async(fd, message, message.length, 0, (error: Error | null, sent: number) => {
      if (error || sent < 0) reject(error ?? new Error(`sending failed with ${lastError()}`));
      else resolve();
    });
  });

/** Flags for a new socket. */
export const NONBLOCK_AND_CLOEXEC = 0o4000 | 0o2000000;

export type Poll = ReturnType<typeof koffi.node.poll>;

/** koffi calls back outside Node's own callback scope, where promises would not settle nor exceptions be seen. */
export const inNextTurn = (callback: () => void) => (): void => void setImmediate(callback);

/** A container's /dev may be a copy, without the devices that appeared after it was made. */
export function ensureNode(path: string, type: number, major: number, minor: number): string {
  const number = (minor & 0xff) + major * 2 ** 8 + (minor >>> 8) * 2 ** 20;
  if (!existsSync(path) && libc.mknod(path, type | 0o600, number) < 0 && lastError() !== 'EEXIST') {
    check(-1, `making ${path}`);
  }
  return path;
}

export function ensureDeviceNode(device: string): string {
  const [major = 0, minor = 0] = readFileSync(attributePath(device, 'dev'), 'utf8').split(':').map(Number);
  return ensureNode(device, constants.S_IFBLK, major, minor);
}
