import { createServer } from 'node:net';
import { type handleUnaryCall, Server, ServerCredentials, type ServerWritableStream } from '@grpc/grpc-js';
import { batches } from '../base/batches.js';
import type { ProtoGrpcType } from '../generated/ashlar.js';
import type { AdminHandlers } from '../generated/ashlar/v1/Admin.js';
import { listen } from '../net/address.js';
import type { Admin, VolumeInfo, VolumeSpec } from './api.js';
import { loadProto, toStatus } from './grpc.js';

/** A page ends at this many volumes and placement rows together, which keeps it far below gRPC's 4 MiB. */
const PAGE_ROWS = 2000;

function* pages(volumes: VolumeInfo[]): Generator<VolumeInfo[]> {
  let [page, rows] = [[] as VolumeInfo[], 0];
  for (const volume of volumes) {
    page.push(volume);
    rows += 1 + volume.placement.length;
    if (rows < PAGE_ROWS) continue;
    yield page;
    [page, rows] = [[], 0];
  }
  yield page;
}

const unary =
  <Request, Response>(
    run: (request: Request) => Promise<NoInfer<Response> | void>,
  ): handleUnaryCall<Request, Response> =>
  (call, respond) =>
    void Promise.resolve(call.request)
      .then(run)
      .then(
        (response) => respond(null, response ?? ({} as Response)),
        (error) => respond(toStatus(error)),
      );

const paged =
  <Request, Page>(list: () => Promise<NoInfer<Page>[]>) =>
  (call: ServerWritableStream<Request, Page>): void => {
    const send = async (): Promise<void> => {
      for (const page of await list()) {
        if (call.cancelled) return;
        // One page at a time, so that encoding a long list never keeps the manager from its heartbeats.
        await new Promise((resolve) => call.write(page, () => setImmediate(resolve)));
      }
      call.end();
    };
    send().catch((error) => call.emit('error', toStatus(error)));
  };

const handlers = (admin: Admin): AdminHandlers => ({
  Status: unary(() => admin.status()),
  CreateVolume: unary(({ spec, ...options }) => admin.createVolume((spec ?? { name: '' }) as VolumeSpec, options)),
  GetCapacity: unary(async (settings) => ({ bytes: await admin.capacity(settings as VolumeSpec) })),
  GetVolume: unary(({ name }) => admin.getVolume(name)),
  ListVolumes: paged(async () => [...pages(await admin.listVolumes())].map((volumes) => ({ volumes }))),
  SetRedundancy: unary(({ name, ...redundancy }) => admin.setRedundancy(name, redundancy)),
  ResizeVolume: unary(({ name, sizeBytes }) => admin.resizeVolume(name, sizeBytes)),
  DeleteVolume: unary(({ name }) => admin.deleteVolume(name)),
  PublishVolume: unary(({ name, node, readOnly }) => admin.publishVolume(name, node, readOnly)),
  UnpublishVolume: unary(({ name, node }) => admin.unpublishVolume(name, node)),
  MarkInitialised: unary(({ name }) => admin.markInitialised(name)),
  CreateSnapshot: unary(({ volume, name }) => admin.createSnapshot(volume, name)),
  GetSnapshot: unary(({ name }) => admin.getSnapshot(name)),
  ListSnapshots: paged(async () => [...batches(await admin.listSnapshots(), PAGE_ROWS)].map((snapshots) => ({ snapshots }))),
  DeleteSnapshot: unary(({ name }) => admin.deleteSnapshot(name)),
  SetNode: unary(({ name, labels }) => admin.setNode(name, labels)),
  DrainServer: unary(({ server, draining }) => admin.drainServer(server, draining)),
  RemoveServer: unary(({ server }) => admin.removeServer(server)),
  StartScrub: unary(async ({ name }) => ({ token: await admin.startScrub(name) })),
  GetScrubProgress: unary(({ token }) => admin.scrubProgress(token)),
});

/** Offers `admin` over gRPC. Requests are passed on as they came: `admin` checks them. */
export async function serveAdmin(address: string, admin: Admin): Promise<void> {
  const server = new Server({ 'grpc.enable_channelz': 0 });
  server.addService(loadProto<ProtoGrpcType>('ashlar.proto').ashlar.v1.Admin.service, handlers(admin));
  // The listener is our own, so that addresses and a port in use mean the same here as on every other port.
  const injector = server.createConnectionInjector(ServerCredentials.createInsecure());
  await listen(
    createServer({ noDelay: true }, (socket) => injector.injectConnection(socket)),
    address,
  );
}
