import { existsSync } from 'node:fs';
import { getSystemErrorName } from 'node:util';
import koffi from 'koffi';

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
  mknod: declare<[string, number, number]>('int mknod(const char *, unsigned int, uint64_t)'),
};

/** The name of the error of the call that has just failed. */
export const lastError = (): string => getSystemErrorName(-koffi.errno());

export function check(result: number, what: string): number {
  if (result >= 0) return result;
  const code = lastError();
  throw Object.assign(new Error(`${what} failed with ${code}`), { code });
}

/** A container's /dev may be a copy, without the devices that appeared after it was made. */
export function ensureNode(path: string, type: number, major: number, minor: number): string {
  const number = (minor & 0xff) + major * 2 ** 8 + (minor >>> 8) * 2 ** 20;
  if (!existsSync(path) && libc.mknod(path, type | 0o600, number) < 0 && lastError() !== 'EEXIST') {
    check(-1, `making ${path}`);
  }
  return path;
}
