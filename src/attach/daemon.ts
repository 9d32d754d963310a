import type { Server } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { Attachments } from './attachments.js';
import { serveControl } from './control.js';
import { handOver, takeOver } from './handover.js';
import type { LoopBackend } from './loop-backend.js';
import type { AttacherOptions } from './main.js';
import type { NbdBackend } from './nbd-backend.js';
import { PacketSocket } from './packet-socket.js';

const FIRST_ATTACH_MS = 60_000;

/** An attacher's life: it takes over from any predecessor, serves, and ends when no device needs it. */
export class Daemon {
  readonly attachments: Attachments;
  notReady: string | undefined = 'starting';
  private phase: 'starting' | 'receiving' | 'serving' | 'retired' = 'starting';
  private control: Server | undefined;
  private predecessor: PacketSocket | undefined;

  constructor(
    private readonly options: AttacherOptions,
    private readonly log: Log,
    private readonly loop: LoopBackend,
    private readonly nbd: NbdBackend | undefined,
  ) {
    const usual = (options.driver !== 'loop' && nbd) || loop;
    this.attachments = new Attachments(
      // The kernel's requests for an NBD device do not pass through this process, so it could not keep them.
      (volume, wish) => (wish === 'scratch' ? loop : usual).attach(volume, wish),
      log,
      () => this.exitIfDone(),
    );
  }

  async start(): Promise<void> {
    const { handoverSocket: path } = this.options;
    if (!path) return this.listen();
    const takeover = {
      path,
      attachments: this.attachments,
      backend: this.loop,
      waiting: (reason: string) => this.log.info({ reason: (this.notReady = reason) }, 'not ready'),
      committed: (now: boolean) => {
        this.phase = now ? 'receiving' : 'starting';
        this.exitIfDone();
      },
    };
    this.predecessor = await takeOver(takeover, () => this.listen());
    if (this.attachments.closing) this.predecessor?.close();
  }

  stop(): void {
    const { attachments, log } = this;
    attachments.closing = true;
    // One that is still there then exits, to be started again and take the devices back.
    this.predecessor?.close();
    const { volumes } = attachments;
    if (this.needed())
      log.warn({ volumes }, 'asked to stop: serving these volumes until they are detached or taken over');
    // In a pod, a device that nobody has open may still be promised to a container, so only its owner detaches it.
    for (const volume of this.options.exitWhenIdle ? volumes : []) {
      attachments.detach(volume).catch((error) => log.warn({ volume, reason: messageOf(error) }, 'still attached'));
    }
    this.exitIfDone();
  }

  private async listen(): Promise<void> {
    const { options, attachments, log } = this;
    while (!this.control) {
      try {
        this.control = await serveControl(options.socket, attachments);
      } catch (error) {
        if (attachments.passages.length === 0) throw error;
        log.error({ reason: (this.notReady = messageOf(error)) }, 'serving its devices, but taking no calls');
        await sleep(1000);
      }
    }
    // Holding the socket shows that these were left by an attacher that has died or retired.
    this.loop.removeStaleMounts();
    for (const [volume, attachment] of this.nbd?.adopt() ?? []) attachments.add(volume, attachment, 'taken over');
    if (options.handoverSocket) void this.awaitSuccessor(PacketSocket.listen(options.handoverSocket));
    this.phase = 'serving';
    this.notReady = undefined;
    setTimeout(() => this.exitIfDone(), attachments.closing ? 0 : FIRST_ATTACH_MS);
    log.info({ socket: options.socket }, 'listening');
  }

  private async awaitSuccessor(listener: PacketSocket): Promise<void> {
    const retire = (): void => {
      this.phase = 'retired';
      this.notReady = 'a successor has taken over';
      listener.close();
      this.control?.close();
      this.nbd?.leave();
      this.log.info({}, this.notReady);
    };
    for (let successor; (successor = await listener.accept());) {
      try {
        await handOver(successor, this.attachments, retire);
      } catch (error) {
        this.log.warn({ reason: messageOf(error) }, 'did not hand over to a successor');
        continue;
      }
      // Exiting now would have kubelet start this container again, and that would take the devices back. That is
      // wanted only once the successor is stopping, or dead.
      if (!this.attachments.closing) await successor.receive();
      process.exit(0);
    }
  }

  /** An NBD device works without an attacher, and the next one finds it. A local cluster would start no next one. */
  private needed(): boolean {
    const { attachments } = this;
    return attachments.changing || (this.options.exitWhenIdle ? attachments.volumes : attachments.passages).length > 0;
  }

  private exitIfDone(): void {
    const { attachments, phase } = this;
    if (!attachments.closing && !(this.options.exitWhenIdle && phase === 'serving')) return;
    if (phase === 'receiving' || this.needed()) return;
    attachments.closing = true;
    // Calls in progress get their answers first.
    if (this.control?.listening) this.control.close(() => process.exit(0));
    else if (phase !== 'serving') process.exit(0);
  }
}
