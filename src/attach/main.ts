import { Counter, Gauge } from 'prom-client';
import { AshlarError, messageOf } from '../base/errors.js';
import { becomeIoFlusher } from '../base/io-flusher.js';
import { createLog, createRegistry, serveSignals } from '../signals/process.js';
import { Attachments } from './attachments.js';
import { serveControl } from './control.js';

export interface AttacherOptions {
  socket: string;
  gatewaySocket: string;
  /** For mount points, which exist only while a volume is being attached. Created if missing. */
  dir: string;
  metricsListen?: string;
  /** Exit when the last volume is detached, or if none is attached soon after the start. */
  exitWhenIdle?: boolean;
}

const FIRST_ATTACH_MS = 60_000;

/**
 * Gives volumes block devices. They die with this process, so SIGTERM only stops it from taking new ones: it exits
 * when the last has been detached.
 */
export async function runAttacher(options: AttacherOptions): Promise<void> {
  if (process.platform !== 'linux' || process.getuid?.() !== 0) {
    throw new AshlarError('invalid', 'attaching a volume as a block device needs root on Linux');
  }
  // Loading it binds Linux's system calls.
  const { LoopBackend } = await import('./loop-backend.js');
  const log = createLog('attacher');
  const registry = createRegistry();
  const reconnects = new Counter({
    name: 'ashlar_attacher_reconnects_total',
    help: 'Times that an attached volume has found its gateway again.',
    registers: [registry],
  });
  const backend = new LoopBackend(options.dir, options.gatewaySocket, log, () => reconnects.inc());
  const attachments = new Attachments(
    (volume, wish) => backend.attach(volume, wish),
    log,
    () => {
      if (!control.listening || !(attachments.closing || options.exitWhenIdle)) return;
      attachments.closing = true;
      // Calls in progress get their answers first.
      control.close(() => process.exit(0));
    },
  );
  new Gauge({
    name: 'ashlar_attacher_volumes',
    help: 'Volumes that have a block device on this node.',
    registers: [registry],
    collect() {
      this.set(attachments.volumes.length);
    },
  });

  // Holding the socket shows that whatever is in the directory was left by an attacher that has died.
  const control = await serveControl(options.socket, attachments);
  try {
    backend.removeStaleMounts();
    if (options.metricsListen) await serveSignals(options.metricsListen, registry, () => undefined);
  } catch (error) {
    control.close();
    throw error;
  }
  becomeIoFlusher(log);

  function stop(): void {
    attachments.closing = true;
    const { volumes } = attachments;
    if (volumes.length > 0) log.warn({ volumes }, 'asked to stop: serving these volumes until they are detached');
    // In a pod, a device that nobody has open may still be promised to a container, so only its owner detaches it.
    for (const volume of options.exitWhenIdle ? volumes : []) {
      attachments.detach(volume).catch((error) => log.warn({ volume, reason: messageOf(error) }, 'still attached'));
    }
    attachments.reportIfIdle();
  }
  for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, stop);
  setTimeout(() => attachments.reportIfIdle(), FIRST_ATTACH_MS);
  log.info({ socket: options.socket }, 'listening');
}
