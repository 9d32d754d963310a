// How much the kernel holds of what a socket has sent and its peer has not read. Linux only.
import koffi from 'koffi';

export const SOL_SOCKET = 1;
const SO_SNDBUF = 7;
const SO_SNDBUFFORCE = 32;
const SIOCOUTQ = 0x5411;

const libc = koffi.load(null);
const setsockopt = libc.func('int setsockopt(int, int, int, const void *, unsigned int)');
const getsockopt = libc.func('int getsockopt(int, int, int, void *, void *)');
const ioctl = libc.func('int ioctl(int, unsigned long, void *)');

const value = new Int32Array(1);
const VALUE_BYTES = Uint32Array.of(value.byteLength);

function set(fd: number, option: number, bytes: number): void {
  // The kernel doubles what it is given.
  value[0] = bytes / 2;
  setsockopt(fd, SOL_SOCKET, option, value, value.byteLength);
}

/** Zero if the kernel does not say. */
export const sendBufferOf = (fd: number): number =>
  getsockopt(fd, SOL_SOCKET, SO_SNDBUF, value, VALUE_BYTES) === 0 ? value[0]! : 0;

/** The kernel grants at most twice `net.core.wmem_max`. */
export const setSendBuffer = (fd: number, bytes: number): void => set(fd, SO_SNDBUF, bytes);

/** As `setSendBuffer`, whatever the system's limit. Without the privilege it does nothing. */
export const forceSendBuffer = (fd: number, bytes: number): void => set(fd, SO_SNDBUFFORCE, bytes);

/** How much of the buffer is taken, with the kernel's overhead. Zero if it does not say. */
export const unreadBytesOf = (fd: number): number => (ioctl(fd, SIOCOUTQ, value) === 0 ? value[0]! : 0);
