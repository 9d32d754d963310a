// The kernel's NBD driver. Numbers are those of <linux/nbd-netlink.h> and <linux/nbd.h>.
import { execFile } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { release } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { errnoOf } from '../base/errors.js';
import { BLOCK } from '../base/geometry.js';
import { Feature, READ_ONLY } from '../nbd/wire.js';
import { attribute, Netlink } from './netlink.js';

const Command = { connect: 1, disconnect: 2, reconfigure: 3 } as const;
const Attribute = {
  index: 1,
  size: 2,
  blockSize: 3,
  timeout: 4,
  serverFlags: 5,
  clientFlags: 6,
  sockets: 7,
  deadTimeout: 8,
  backend: 10,
} as const;
const SOCK_ITEM = 1;
const SOCK_FD = 1;
const DESTROY_AND_DISCONNECT_ON_CLOSE = 1 | 2;
/** How long I/O waits for a new connection: for ever, in effect. */
const DEAD_SECONDS = 2 ** 31;
/** Without flush and FUA the kernel knows that there is no cache, and sends neither. */
const FEATURES = Feature.flags | Feature.trim | Feature.zeroes;
const MODPROBE_MS = 10_000;

/** A device's number, and the text that it was connected with. The kernel refuses a change unless both match. */
export interface Address {
  index: number;
  backend: string;
}

const isLoaded = (): boolean => /^ *\d+ nbd$/m.test(readFileSync('/proc/devices', 'utf8'));

async function load(hostProc: string | undefined): Promise<void> {
  const root = hostProc ? join(hostProc, '1/root') : '/';
  if (!existsSync(join(root, 'lib/modules', release()))) return;
  await promisify(execFile)('chroot', [root, 'modprobe', 'nbd'], { timeout: MODPROBE_MS }).catch(() => {});
}

const socket = (fd: number): Buffer =>
  attribute.nested(Attribute.sockets, attribute.nested(SOCK_ITEM, attribute.u32(SOCK_FD, fd)));

export class NbdDriver {
  /** Undefined if the kernel has none. Fails if it has one that cannot be used. */
  static async open(hostProc: string | undefined, mayLoad: boolean): Promise<NbdDriver | undefined> {
    if (mayLoad && !isLoaded()) await load(hostProc);
    if (!mayLoad && !isLoaded()) return undefined;
    // Asking for the family makes newer kernels load it themselves. Older ones show it only to the host's network.
    const netlink = await Netlink.open('nbd').catch((error: unknown) => {
      if (!isLoaded()) return undefined;
      if (errnoOf(error) === 'ENOENT' && hostProc) return Netlink.open('nbd', join(hostProc, '1/ns/net'));
      throw error;
    });
    const [major = 0, minor = 0] = release().split('.').map(Number);
    if (netlink && major * 1000 + minor < 5014) throw new Error('finding a device again needs Linux 5.14');
    return netlink && new NbdDriver(netlink);
  }

  private constructor(private readonly netlink: Netlink) {}

  /** Makes the device, on a socket that has been through the handshake. The caller keeps its own descriptor. */
  connect(address: Address, fd: number, size: number, readOnly: boolean): Promise<unknown> {
    return this.request(Command.connect, address, [
      attribute.u64(Attribute.size, size),
      attribute.u64(Attribute.blockSize, BLOCK),
      // With any other, the kernel would drop the connection of a request that is merely slow, and send it again.
      attribute.u64(Attribute.timeout, 0),
      attribute.u64(Attribute.deadTimeout, DEAD_SECONDS),
      attribute.u64(Attribute.serverFlags, FEATURES | (readOnly ? READ_ONLY : 0)),
      socket(fd),
    ]);
  }

  /** The kernel takes the socket if it knows its own to be dead, and does not say whether it did. */
  offer(address: Address, fd: number): Promise<unknown> {
    return this.request(Command.reconfigure, address, [socket(fd)]);
  }

  resize(address: Address, size: number): Promise<unknown> {
    return this.request(Command.reconfigure, address, [attribute.u64(Attribute.size, size)]);
  }

  /** Whether the device goes when it is next closed by its last user. */
  removeOnClose(address: Address, remove: boolean): Promise<unknown> {
    const flags = attribute.u64(Attribute.clientFlags, remove ? DESTROY_AND_DISCONNECT_ON_CLOSE : 0);
    return this.request(Command.reconfigure, address, [flags]);
  }

  /** Fails all I/O from now on. The device stays, empty. */
  disconnect(address: Address): Promise<unknown> {
    return this.request(Command.disconnect, address, []);
  }

  private request(command: number, { index, backend }: Address, attributes: Buffer[]): Promise<unknown> {
    const address = [attribute.u32(Attribute.index, index), attribute.text(Attribute.backend, backend)];
    return this.netlink.request(command, [...address, ...attributes]);
  }
}
