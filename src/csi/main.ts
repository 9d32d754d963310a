import { connectAdmin } from '../admin/client.js';
import { loadProto } from '../admin/grpc.js';
import { connectAttacher } from '../attach/client.js';
import { systemClock } from '../base/clock.js';
import type { ProtoGrpcType } from '../generated/csi.js';
import type { ControllerHandlers } from '../generated/csi/v1/Controller.js';
import type { IdentityHandlers } from '../generated/csi/v1/Identity.js';
import type { NodeHandlers } from '../generated/csi/v1/Node.js';
import { createLog, createRegistry, serveSignals } from '../signals/process.js';
import { openTls } from '../signals/tls.js';
import type { Expected } from '../tls/directory.js';
import type { Role } from '../tls/identity.js';
import { controllerService } from './controller/service.js';
import { identityService } from './identity.js';
import { nodeService } from './node/service.js';
import { StateDir } from './node/state-dir.js';
import { Operations } from './operations.js';
import { register } from './registration.js';
import { invalid, required } from './request.js';
import { UnixServer } from './server.js';
import { observeCalls, watch } from './signals.js';

export interface CsiControllerOptions {
  /** The path of the socket to serve on. */
  endpoint: string;
  admin: string[];
  metricsListen?: string;
  tlsDir?: string;
}

export interface CsiNodeOptions extends CsiControllerOptions {
  /** The name under which this node's gateway runs. */
  node: string;
  attacherSocket: string;
  stateDir: string;
  /** Kubelet's plugins_registry. */
  registrationDir?: string;
  /** The path of `endpoint` as kubelet sees it. */
  kubeletEndpoint?: string;
}

function createPlugin(identity: Expected & { role: Role }, options: CsiControllerOptions) {
  const log = createLog(identity.role);
  const registry = createRegistry();
  const tls = openTls(options.tlsDir, identity, log, registry);
  const operations = new Operations(systemClock);
  const observer = observeCalls(registry, log, operations);
  const csi = loadProto<ProtoGrpcType>('csi.proto').csi.v1;
  const server = new UnixServer(observer);
  // Every call may be cut off at any point and tried again, so there is nothing to wait for.
  for (const signal of ['SIGTERM', 'SIGINT']) process.once(signal, () => process.exit(0));

  /** `cannotWork` answers CSI's Probe, and `notReady` answers /readyz. */
  async function listen(cannotWork: () => string | undefined, notReady = cannotWork): Promise<void> {
    server.add<IdentityHandlers>(
      csi.Identity.service,
      identityService(() => !cannotWork()),
    );
    await server.listen(options.endpoint);
    if (options.metricsListen) await serveSignals(options.metricsListen, registry, notReady);
    log.info({ endpoint: options.endpoint }, 'listening');
  }
  return { log, operations, observer, csi, server, listen, admin: connectAdmin(options.admin, { tls }) };
}

export async function runCsiController(options: CsiControllerOptions): Promise<void> {
  const { admin, operations, csi, server, listen } = createPlugin({ role: 'csi-controller' }, options);
  server.add<ControllerHandlers>(csi.Controller.service, controllerService(admin, operations));
  await listen(
    watch('the managers', async () => {
      if (!(await admin.status()).majority) throw new Error('the managers have no majority');
    }),
  );
}

export async function runCsiNode(options: CsiNodeOptions): Promise<void> {
  const { registrationDir, kubeletEndpoint } = options;
  required('--node', options.node);
  if (!registrationDir !== !kubeletEndpoint)
    throw invalid('give both --registration-dir and --kubelet-endpoint, or neither');

  const { admin, log, operations, observer, csi, server, listen } = createPlugin(
    { role: 'csi-node', name: options.node },
    options,
  );
  const attacher = connectAttacher(options.attacherSocket);
  const state = await StateDir.open(options.stateDir);
  server.add<NodeHandlers>(
    csi.Node.service,
    nodeService(operations, { node: options.node, admin, attacher, state, log }),
  );

  const noAttacher = watch('the attacher', () => attacher.list());
  let unregistered = (): string | undefined => registrationDir && 'not yet offered to kubelet';
  await listen(noAttacher, () => noAttacher() ?? unregistered());
  // Kubelet calls the plugin as soon as it sees this second socket.
  if (registrationDir && kubeletEndpoint)
    unregistered = await register(registrationDir, kubeletEndpoint, observer, log);
}
