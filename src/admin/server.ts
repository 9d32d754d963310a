import { createServer, type Socket } from 'node:net';
import { type handleUnaryCall, Server, ServerCredentials, type ServerWritableStream } from '@grpc/grpc-js';
import { batches } from '../base/batches.js';
import { AshlarError } from '../base/errors.js';
import type { ProtoGrpcType } from '../generated/ashlar.js';
import type { AdminHandlers } from '../generated/ashlar/v1/Admin.js';
import { listen } from '../net/address.js';
import type { Credentials } from '../tls/credentials.js';
import { acceptTls } from '../tls/handshake.js';
import { describe, identityOf, type Peer, ROLES } from '../tls/identity.js';
import type { Admin, VolumeInfo, VolumeSpec } from './api.js';
import { loadProto, toStatus } from './grpc.js';
import { restrict } from './guard.js';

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

type Call = Pick<ServerWritableStream<unknown, unknown>, 'getAuthContext' | 'getPeer'>;

function handlers(adminFor: (call: Call) => Admin): AdminHandlers {
  const unary =
    <Request, Response>(
      run: (admin: Admin, request: Request) => Promise<NoInfer<Response> | void>,
    ): handleUnaryCall<Request, Response> =>
    (call, respond) =>
      void Promise.resolve()
        .then(() => run(adminFor(call), call.request))
        .then(
          (response) => respond(null, response ?? ({} as Response)),
          (error) => respond(toStatus(error)),
        );

  const paged =
    <Request, Page>(list: (admin: Admin) => Promise<NoInfer<Page>[]>) =>
    (call: ServerWritableStream<Request, Page>): void => {
      const send = async (): Promise<void> => {
        for (const page of await list(adminFor(call))) {
          if (call.cancelled) return;
          // One page at a time, so that encoding a long list never keeps the manager from its heartbeats.
          await new Promise((resolve) => call.write(page, () => setImmediate(resolve)));
        }
        call.end();
      };
      send().catch((error) => call.emit('error', toStatus(error)));
    };

  return {
    Status: unary((admin) => admin.status()),
    GetRepairs: unary((admin) => admin.repairs()),
    CreateVolume: unary((admin, { spec, ...options }) =>
      admin.createVolume((spec ?? { name: '' }) as VolumeSpec, options),
    ),
    GetCapacity: unary(async (admin, settings) => ({ bytes: await admin.capacity(settings as VolumeSpec) })),
    GetVolume: unary((admin, { name }) => admin.getVolume(name)),
    ListVolumes: paged(async (admin) => [...pages(await admin.listVolumes())].map((volumes) => ({ volumes }))),
    SetRedundancy: unary((admin, { name, ...redundancy }) => admin.setRedundancy(name, redundancy)),
    ResizeVolume: unary((admin, { name, sizeBytes }) => admin.resizeVolume(name, sizeBytes)),
    DeleteVolume: unary((admin, { name }) => admin.deleteVolume(name)),
    PublishVolume: unary((admin, { name, node, readOnly }) => admin.publishVolume(name, node, readOnly)),
    UnpublishVolume: unary((admin, { name, node }) => admin.unpublishVolume(name, node)),
    MarkInitialised: unary((admin, { name }) => admin.markInitialised(name)),
    CreateSnapshot: unary((admin, { volume, name }) => admin.createSnapshot(volume, name)),
    GetSnapshot: unary((admin, { name }) => admin.getSnapshot(name)),
    ListSnapshots: paged(async (admin) =>
      [...batches(await admin.listSnapshots(), PAGE_ROWS)].map((snapshots) => ({ snapshots })),
    ),
    DeleteSnapshot: unary((admin, { name }) => admin.deleteSnapshot(name)),
    SetNode: unary((admin, { name, labels }) => admin.setNode(name, labels)),
    DrainServer: unary((admin, { server, draining }) => admin.drainServer(server, draining)),
    RemoveServer: unary((admin, { server }) => admin.removeServer(server)),
    StartScrub: unary(async (admin, { name }) => ({ token: await admin.startScrub(name) })),
    GetScrubProgress: unary((admin, { token }) => admin.scrubProgress(token)),
  };
}

/** The connection was admitted, so its certificate is valid and has a role. */
function callerOf(call: Call, { refusals }: Credentials): Peer {
  const identity = identityOf({ subjectAltName: call.getAuthContext().sslPeerCertificate?.subjectaltname });
  if (!identity) throw new AshlarError('unavailable', 'the connection has ended');
  const address = call.getPeer().replace(/:\d+$/, '');
  return { ...identity, refuse: (reason, why) => refusals.add(reason, { address, peer: describe(identity) }, why) };
}

/** Offers `admin` over gRPC. Requests are passed on as they came: `admin` checks them. */
export async function serveAdmin(address: string, admin: Admin, tls?: Credentials): Promise<void> {
  const server = new Server({ 'grpc.enable_channelz': 0 });
  server.addService(
    loadProto<ProtoGrpcType>('ashlar.proto').ashlar.v1.Admin.service,
    handlers((call) => (tls ? restrict(admin, callerOf(call, tls)) : admin)),
  );
  // The listener and the handshake are our own, so that addresses, a port in use and a refusal mean the same here as
  // on every other port.
  const newInjector = () => server.createConnectionInjector(ServerCredentials.createInsecure());
  let injector = newInjector();
  const inject = (socket: Socket): void => injector.injectConnection(socket);
  tls?.onRenewal(() => {
    // Calls under way finish, and clients connect again for their next.
    injector.destroy();
    injector = newInjector();
  });
  const secure = tls && acceptTls(tls, { roles: ROLES, protocol: 'h2' });
  const accept = (socket: Socket): void => (secure ? secure(socket, inject) : inject(socket));
  await listen(createServer({ noDelay: true }, accept), address);
}
