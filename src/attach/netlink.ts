// A client of generic netlink. Numbers and layouts are those of <linux/netlink.h> and <linux/genetlink.h>.
import { closeSync, openSync } from 'node:fs';
import { getSystemErrorName } from 'node:util';
import { Turns } from '../base/turns.js';
import { check, libc, NONBLOCK_AND_CLOEXEC, sendInPool } from './libc.js';

const AF_NETLINK = 16;
const SOCK_RAW = 3;
const NETLINK_GENERIC = 16;
const CLONE_NEWNET = 0x40000000;
const REQUEST_AND_ACK = 1 | 4;
const NLMSG_ERROR = 2;
const NLA_F_NESTED = 0x8000;
/** `nlmsghdr`, and then `genlmsghdr`. */
const BODY_AT = 16;
const ATTRIBUTES_AT = 20;
const Controller = { family: 16, getFamily: 3, idAttribute: 1, nameAttribute: 2 } as const;

const aligned = (bytes: number): number => (bytes + 3) & ~3;

function raw(type: number, value: Uint8Array): Buffer {
  const bytes = Buffer.alloc(aligned(4 + value.length));
  bytes.writeUInt16LE(4 + value.length, 0);
  bytes.writeUInt16LE(type, 2);
  bytes.set(value, 4);
  return bytes;
}

export const attribute = {
  u32: (type: number, value: number) => raw(type, new Uint8Array(Uint32Array.of(value).buffer)),
  u64: (type: number, value: number) => raw(type, new Uint8Array(BigUint64Array.of(BigInt(value)).buffer)),
  text: (type: number, value: string) => raw(type, Buffer.from(`${value}\0`)),
  nested: (type: number, inner: Buffer) => raw(type | NLA_F_NESTED, inner),
};

/** A socket stays in the network namespace in which it was made, so the thread goes there for just that call. */
function socketIn(namespace: string | undefined): number {
  const create = (): number =>
    check(libc.socket(AF_NETLINK, SOCK_RAW | NONBLOCK_AND_CLOEXEC, NETLINK_GENERIC), 'making a netlink socket');
  if (!namespace) return create();
  const other = openSync(namespace, 'r');
  const own = openSync('/proc/self/ns/net', 'r');
  try {
    check(libc.setns(other, CLONE_NEWNET), `entering ${namespace}`);
    try {
      return create();
    } finally {
      check(libc.setns(own, CLONE_NEWNET), 'returning to its own network namespace');
    }
  } finally {
    closeSync(other);
    closeSync(own);
  }
}

/** A connection to one of the kernel's families of commands. */
export class Netlink {
  private readonly turns = new Turns<'request'>();
  private readonly inbox = Buffer.alloc(8192);
  private family: number = Controller.family;
  private sequence = 0;

  /** Fails with the code `ENOENT` if the kernel has no such family, or hides it from that namespace. */
  static async open(name: string, namespace?: string): Promise<Netlink> {
    const netlink = new Netlink(socketIn(namespace));
    try {
      const reply = await netlink.request(Controller.getFamily, [attribute.text(Controller.nameAttribute, name)]);
      let at = 0;
      while (reply.readUInt16LE(at + 2) !== Controller.idAttribute) at += aligned(reply.readUInt16LE(at));
      netlink.family = reply.readUInt16LE(at + 4);
      return netlink;
    } catch (error) {
      closeSync(netlink.fd);
      throw error;
    }
  }

  private constructor(private readonly fd: number) {}

  /** Resolves to the reply's attributes, if any. A refusal has the kernel's error as its `code`. */
  request(command: number, attributes: Buffer[]): Promise<Buffer> {
    return this.turns.take('request', async () => {
      const message = Buffer.concat([Buffer.alloc(ATTRIBUTES_AT), ...attributes]);
      message.writeUInt32LE(message.length, 0);
      message.writeUInt16LE(this.family, 4);
      message.writeUInt16LE(REQUEST_AND_ACK, 6);
      message.writeUInt32LE((this.sequence = (this.sequence + 1) >>> 0), 8);
      message.set([command, 1], BODY_AT);
      // The kernel does the work within this call, which may wait for a device, and has answered when it returns.
      await sendInPool(this.fd, message);
      return this.answer();
    });
  }

  private answer(): Buffer {
    const { inbox } = this;
    for (let reply = Buffer.alloc(0); ;) {
      const bytes = check(libc.read(this.fd, inbox, inbox.length), "reading the kernel's answer");
      if (inbox.readUInt32LE(8) !== this.sequence) continue;
      if (inbox.readUInt16LE(4) !== NLMSG_ERROR) {
        reply = Buffer.from(inbox.subarray(ATTRIBUTES_AT, bytes));
        continue;
      }
      const errno = inbox.readInt32LE(BODY_AT);
      if (errno === 0) return reply;
      const code = getSystemErrorName(errno);
      throw Object.assign(new Error(`the kernel answered ${code}`), { code });
    }
  }
}
