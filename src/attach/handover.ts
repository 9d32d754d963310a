// How a running attacher gives its loop devices to one that has started beside it.
//
//   predecessor                                   successor
//   waits for any stalled I/O, refuses calls
//   `offer` for each device, `offered`      ──►   opens each device, and a connection to the gateway
//                                           ◄──   `ready`
//   stops reading requests, answers those it has
//   `device` with descriptors, for each     ──►   serves it
//   closes its sockets, `done`              ──►   listens on them
//
// A device belongs to the successor from the moment its descriptors are sent. Any failure before that leaves it with
// the predecessor, and the successor tries again. No request is ever in the hands of both. Releases must be able to
// follow each other, in both directions, so these messages may only gain optional fields.
import { closeSync, openSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { z } from 'zod';
import { AshlarError, messageOf } from '../base/errors.js';
import { type Attachments, offerSchema, type Passage } from './attachments.js';
import { libc } from './libc.js';
import type { Berth, LoopBackend } from './loop-backend.js';
import { PacketSocket } from './packet-socket.js';

/** The longest that I/O is held up for an attempt that then fails. */
const DRAIN_MS = 2000;
const STEP_MS = 30_000;
const RETRY_MS = 2000;
const LOCK_EX_NB = 6;

const fromPredecessor = z.discriminatedUnion('type', [
  z.object({ type: z.literal('offer'), offer: offerSchema }),
  z.object({ type: z.literal('offered') }),
  z.object({ type: z.literal('device'), volume: z.string() }),
  z.object({ type: z.literal('done') }),
  z.object({ type: z.literal('postponed'), reason: z.string() }),
]);

async function within<T>(ms: number, failure: string, work: Promise<T>): Promise<T> {
  const late = setTimeout(ms, undefined, { ref: false }).then(() => Promise.reject(new Error(failure)));
  return Promise.race([work, late]);
}

async function pass(successor: PacketSocket, passage: Passage): Promise<void> {
  const message = { type: 'device', volume: passage.offer().volume };
  for (let descriptors; (descriptors = passage.descriptors()); await setTimeout(5)) {
    if (successor.trySend(message, descriptors)) return passage.leave();
  }
}

/** The predecessor's side. If it fails, the devices that were not sent are served as before. */
export async function handOver(successor: PacketSocket, attachments: Attachments, retire: () => void): Promise<void> {
  const all = (step: (passage: Passage) => Promise<unknown>) => Promise.all(attachments.passages.map(step));
  try {
    await within(
      STEP_MS,
      'a volume has I/O that is waiting for the cluster',
      all((passage) => passage.caughtUp()),
    );
    await within(STEP_MS, 'a volume is still being attached or detached', attachments.suspend());
    for (const passage of attachments.passages) await successor.send({ type: 'offer', offer: passage.offer() });
    await successor.send({ type: 'offered' });
    if (!(await within(STEP_MS, 'the successor is not ready', successor.receive()))) throw new Error('it has gone');
    await within(
      DRAIN_MS,
      'a volume has I/O that is slow to finish',
      all((passage) => passage.pause()),
    );
    for (const passage of attachments.passages) await pass(successor, passage);
  } catch (error) {
    for (const passage of attachments.passages) passage.resume();
    attachments.resume();
    await successor.send({ type: 'postponed', reason: messageOf(error) }).catch(() => {});
    successor.close();
    throw error;
  }
  retire();
  await successor.send({ type: 'done' }).catch(() => {});
}

export interface Takeover {
  path: string;
  attachments: Attachments;
  backend: LoopBackend;
  waiting(reason: string): void;
  /** While this is true, descriptors may be on their way, and die with the process. */
  committed(now: boolean): void;
}

async function attempt(predecessor: PacketSocket, takeover: Takeover): Promise<void> {
  const berths = new Map<string, Promise<Berth>>();
  try {
    for (let packet; (packet = await predecessor.receive());) {
      const message = fromPredecessor.parse(packet.message);
      if (message.type === 'done') return;
      if (message.type === 'postponed') throw new Error(message.reason);
      if (message.type === 'offer') {
        const berth = takeover.backend.prepareFor(message.offer);
        berth.catch(() => {});
        berths.set(message.offer.volume, berth);
      } else if (message.type === 'offered') {
        await Promise.all(berths.values());
        takeover.committed(true);
        await predecessor.send({ type: 'ready' });
      } else {
        const berth = await berths.get(message.volume)!;
        takeover.attachments.add(message.volume, berth.fill(packet.descriptors), 'taken over');
        berths.delete(message.volume);
      }
    }
    throw new Error('it closed the connection');
  } finally {
    for (const berth of berths.values()) void berth.then((it) => it.abandon()).catch(() => {});
    takeover.committed(false);
  }
}

/**
 * The successor's side: tries until no other attacher has a device. It then runs `listen`, before any other that is
 * starting can. Resolves to the connection to the predecessor, if there was one.
 */
export async function takeOver(takeover: Takeover, listen: () => Promise<void>): Promise<PacketSocket | undefined> {
  const { path } = takeover;
  let lock: number;
  try {
    lock = openSync(`${path}.lock`, 'a', 0o600);
  } catch (error) {
    throw new AshlarError('invalid', `cannot use ${path} as the handover socket: ${messageOf(error)}`);
  }
  try {
    takeover.waiting('another attacher is starting');
    while (libc.flock(lock, LOCK_EX_NB) < 0) await setTimeout(100);
    let predecessor: PacketSocket | undefined;
    while ((predecessor = PacketSocket.connect(path))) {
      try {
        takeover.waiting('taking over from the running attacher');
        await attempt(predecessor, takeover);
        break;
      } catch (error) {
        predecessor.close();
        takeover.waiting(`the running attacher has not handed over: ${messageOf(error)}`);
        await setTimeout(RETRY_MS);
      }
    }
    await listen();
    return predecessor;
  } finally {
    closeSync(lock);
  }
}
