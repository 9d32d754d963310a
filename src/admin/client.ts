import { setTimeout as sleep } from 'node:timers/promises';
import {
  type CallOptions,
  type ClientReadableStream,
  connectivityState,
  credentials,
  type requestCallback,
  type ServiceError,
} from '@grpc/grpc-js';
import { AshlarError } from '../base/errors.js';
import type { ProtoGrpcType } from '../generated/ashlar.js';
import type { AdminClient } from '../generated/ashlar/v1/Admin.js';
import { parseAddress } from '../net/address.js';
import type { Credentials } from '../tls/credentials.js';
import type { Admin, ClusterStatus, Repairs, ScrubProgress, SnapshotInfo, VolumeInfo } from './api.js';
import { fromStatus, loadProto } from './grpc.js';
import { ManagerChannel } from './manager-channel.js';

const DEFAULT_DEADLINE_MS = 30_000;
const CONNECT_MS = 1500;
const RETRY_MS = 200;

const CHANNEL_OPTIONS = {
  // A manager that freezes during a call is found by pings, so that a call that is only slow can be left to finish.
  'grpc.keepalive_time_ms': 1000,
  'grpc.keepalive_timeout_ms': 3000,
  'grpc.initial_reconnect_backoff_ms': 100,
  'grpc.max_reconnect_backoff_ms': 1000,
  'grpc.dns_min_time_between_resolutions_ms': 1000,
  'grpc.service_config_disable_resolution': 1,
  'grpc.use_local_subchannel_pool': 1,
  'grpc.enable_http_proxy': 0,
  'grpc.enable_channelz': 0,
};

type Attempt<T> = (client: AdminClient, options: CallOptions) => Promise<T>;

/** Waits for the handshake, which a frozen manager never finishes although its kernel accepts the connection. */
async function connected(client: AdminClient, deadline: number, secure?: ManagerChannel): Promise<void> {
  const channel = client.getChannel();
  for (let state; (state = channel.getConnectivityState(true)) !== connectivityState.READY;) {
    const from = state;
    const failed =
      from === connectivityState.TRANSIENT_FAILURE ||
      from === connectivityState.SHUTDOWN ||
      (await new Promise<Error | undefined>((resolve) => channel.watchConnectivityState(from, deadline, resolve)));
    if (failed) throw new AshlarError('unavailable', secure?.problem ?? 'no connection');
  }
}

/**
 * Each call goes to the manager that last answered, then round the others while the answer is `unavailable`, until
 * `deadlineMs` has passed.
 */
export function connectAdmin(
  addresses: string[],
  options: { deadlineMs?: number; tls?: Credentials } = {},
): Admin & { close(): void } {
  const { deadlineMs = DEFAULT_DEADLINE_MS, tls } = options;
  if (addresses.length === 0) throw new AshlarError('invalid', "no manager's admin address was given");
  const { Admin: Client } = loadProto<ProtoGrpcType>('ashlar.proto').ashlar.v1;
  const secure = addresses.map(() => tls && new ManagerChannel(tls));
  const open = (address: string, index: number): AdminClient => {
    const target = parseAddress(address).host ? address : `localhost${address}`;
    return new Client(`dns:${target}`, secure[index] ?? credentials.createInsecure(), CHANNEL_OPTIONS);
  };
  let clients = addresses.map(open);
  const stopRenewing = tls?.onRenewal(() => {
    // Calls under way finish on the old connections.
    for (const client of clients) client.close();
    clients = addresses.map(open);
  });
  let preferred = 0;
  let closed = false;

  /** An answer that is not `final` is returned only if no other manager has a better one. */
  async function ask<T>(attempt: Attempt<T>, final: (answer: T) => boolean = () => true): Promise<T> {
    const end = performance.now() + deadlineMs;
    const left = (): number => (closed ? 0 : end - performance.now());
    const within = (ms: number): number => Date.now() + Math.min(ms, left());
    const reasons = new Map<string, string>();
    while (left() > 0) {
      let fallback: T | undefined;
      for (let step = 0, first = preferred; step < clients.length && left() > 0; step++) {
        const index = (first + step) % clients.length;
        try {
          await connected(clients[index]!, within(CONNECT_MS), secure[index]);
          // Half, so that a manager that is cut off and holds the call leaves time for another.
          const answer = await attempt(clients[index]!, { deadline: within(deadlineMs / Math.min(2, clients.length)) });
          preferred = index;
          if (final(answer)) return answer;
          fallback = answer;
        } catch (error) {
          if (!(error instanceof AshlarError && error.code === 'unavailable')) throw error;
          if (left() > 0 || !reasons.has(addresses[index]!)) reasons.set(addresses[index]!, error.message);
          if (preferred === index) preferred = (index + 1) % clients.length;
        }
      }
      if (fallback) return fallback;
      await sleep(Math.max(0, Math.min(RETRY_MS, left())));
    }
    const detail = [...reasons].map(([address, reason]) => `${address}: ${reason}`).join('; ');
    throw new AshlarError('unavailable', `no manager could answer within ${deadlineMs / 1000} s (${detail})`);
  }

  type Send = (client: AdminClient, options: CallOptions, done: requestCallback<unknown>) => void;
  const call = <T>(send: Send, final?: (answer: T) => boolean): Promise<T> =>
    ask<T>(
      (client, options) =>
        new Promise((resolve, reject) =>
          send(client, options, (error, answer) => (error ? reject(fromStatus(error)) : resolve(answer as T))),
        ),
      final,
    );
  const perform = async (send: Send): Promise<void> => void (await call(send));
  const list = <T, Page>(
    open: (client: AdminClient, options: CallOptions) => ClientReadableStream<Page>,
    rowsOf: (page: Page) => unknown[],
  ): Promise<T[]> =>
    call<T[]>((client, options, done) => {
      const rows: unknown[] = [];
      open(client, options)
        .on('data', (page: Page) => rows.push(...rowsOf(page)))
        .on('error', (error: ServiceError) => done(error))
        .on('end', () => done(null, rows));
    });

  return {
    status: () =>
      call<ClusterStatus>(
        (client, ...rest) => client.Status({}, ...rest),
        (status) => status.majority,
      ),
    repairs: () => call<Repairs>((client, ...rest) => client.GetRepairs({}, ...rest)),
    createVolume: (spec, how) => call<VolumeInfo>((client, ...rest) => client.CreateVolume({ spec, ...how }, ...rest)),
    capacity: async (settings) =>
      (await call<{ bytes: number }>((client, ...rest) => client.GetCapacity(settings, ...rest))).bytes,
    getVolume: (name) => call<VolumeInfo>((client, ...rest) => client.GetVolume({ name }, ...rest)),
    listVolumes: () =>
      list(
        (client, options) => client.ListVolumes({}, options),
        (page) => page.volumes,
      ),
    setRedundancy: (name, redundancy) =>
      call<VolumeInfo>((client, ...rest) => client.SetRedundancy({ ...redundancy, name }, ...rest)),
    resizeVolume: (name, sizeBytes) =>
      call<VolumeInfo>((client, ...rest) => client.ResizeVolume({ name, sizeBytes }, ...rest)),
    deleteVolume: (name) => perform((client, ...rest) => client.DeleteVolume({ name }, ...rest)),
    publishVolume: (name, node, readOnly = false) =>
      perform((client, ...rest) => client.PublishVolume({ name, node, readOnly }, ...rest)),
    unpublishVolume: (name, node) => perform((client, ...rest) => client.UnpublishVolume({ name, node }, ...rest)),
    markInitialised: (name) => perform((client, ...rest) => client.MarkInitialised({ name }, ...rest)),
    createSnapshot: (volume, name) =>
      call<SnapshotInfo>((client, ...rest) => client.CreateSnapshot({ volume, name }, ...rest)),
    getSnapshot: (name) => call<SnapshotInfo>((client, ...rest) => client.GetSnapshot({ name }, ...rest)),
    listSnapshots: () =>
      list(
        (client, options) => client.ListSnapshots({}, options),
        (page) => page.snapshots,
      ),
    deleteSnapshot: (name) => perform((client, ...rest) => client.DeleteSnapshot({ name }, ...rest)),
    setNode: (name, labels) => perform((client, ...rest) => client.SetNode({ name, labels }, ...rest)),
    drainServer: (server, draining) => perform((client, ...rest) => client.DrainServer({ server, draining }, ...rest)),
    removeServer: (server) => perform((client, ...rest) => client.RemoveServer({ server }, ...rest)),
    startScrub: async (name) =>
      (await call<{ token: string }>((client, ...rest) => client.StartScrub({ name }, ...rest))).token,
    scrubProgress: (token) => call<ScrubProgress>((client, ...rest) => client.GetScrubProgress({ token }, ...rest)),
    close() {
      closed = true;
      stopRenewing?.();
      for (const client of clients) client.close();
    },
  };
}
