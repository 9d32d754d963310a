import { AshlarError } from '../base/errors.js';
import { becomeIoFlusher } from '../base/io-flusher.js';
import { createLog, createRegistry, serveSignals } from '../signals/process.js';
import { attacherMetrics } from './metrics.js';
import type { TenureEvents } from './tenure.js';

export interface AttacherOptions {
  socket: string;
  gatewaySocket: string;
  /** For mount points, which exist only while a volume is being attached. Created if missing. */
  dir: string;
  /** One of `DRIVERS`, for new devices. */
  driver: string;
  /** Where it takes over from a running attacher, and waits for a successor. */
  handoverSocket?: string;
  /** In a container, the way to the host's kernel modules and network namespace. */
  hostProc?: string;
  metricsListen?: string;
  /** Exit when the last volume is detached, or if none is attached soon after the start. */
  exitWhenIdle?: boolean;
}

const DRIVERS = ['auto', 'nbd', 'loop'];

/**
 * Gives volumes block devices. Loop devices die with this process, so SIGTERM only stops it from taking new ones: it
 * exits when the last has been detached, or a successor has them.
 */
export async function runAttacher(options: AttacherOptions): Promise<void> {
  if (!DRIVERS.includes(options.driver)) {
    throw new AshlarError(
      'invalid',
      `--driver must be one of ${DRIVERS.join(', ')}, not ${JSON.stringify(options.driver)}`,
    );
  }
  if (process.platform !== 'linux' || process.getuid?.() !== 0) {
    throw new AshlarError('invalid', 'attaching a volume as a block device needs root on Linux');
  }
  // Loading these binds Linux's system calls.
  const [{ Daemon }, { LoopBackend }, { NbdBackend }] = await Promise.all([
    import('./daemon.js'),
    import('./loop-backend.js'),
    import('./nbd-backend.js'),
  ]);
  const log = createLog('attacher');
  const registry = createRegistry();
  const { reconnects } = attacherMetrics(registry, () => daemon.attachments.volumes.length);
  const eventsOf = (volume: string): TenureEvents => ({
    waiting: (reason) => log.warn({ volume, reason }, 'I/O waits for the gateway'),
    resumed() {
      log.info({ volume }, 'I/O goes on');
      reconnects.inc();
    },
    lost: (reason) =>
      log.error({ volume, reason }, 'the volume is lost to this node: its device fails all I/O from now on'),
  });

  const loop = new LoopBackend(options.dir, options.gatewaySocket, log, eventsOf);
  const daemon = new Daemon(options, log, loop, await NbdBackend.open(options, log, eventsOf));
  becomeIoFlusher(log);
  for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, () => daemon.stop());
  if (options.metricsListen) await serveSignals(options.metricsListen, registry, () => daemon.notReady);
  await daemon.start().catch((error: unknown) => {
    // By then the error has been reported. Its servers would keep the process alive.
    setImmediate(() => process.exit());
    throw error;
  });
}
