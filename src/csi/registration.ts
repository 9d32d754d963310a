import { join } from 'node:path';
import { loadProto } from '../admin/grpc.js';
import type { Log } from '../base/log.js';
import type { ProtoGrpcType } from '../generated/pluginregistration.js';
import type { RegistrationHandlers } from '../generated/pluginregistration/Registration.js';
import { DRIVER_NAME } from './identity.js';
import { type Observer, UnixServer } from './server.js';

/**
 * Offers the plugin to kubelet, which asks again whenever it restarts and after a refusal.
 * The result gives the reason why the plugin is not registered, or undefined.
 */
export async function register(
  directory: string,
  endpoint: string,
  observer: Observer,
  log: Log,
): Promise<() => string | undefined> {
  let reason: string | undefined = `kubelet has not registered the plugin: is ${directory} its plugins_registry?`;
  const { Registration } = loadProto<ProtoGrpcType>('pluginregistration.proto').pluginregistration;
  const server = new UnixServer(observer);
  server.add<RegistrationHandlers>(Registration.service, {
    GetInfo: () => ({ type: 'CSIPlugin', name: DRIVER_NAME, endpoint, supportedVersions: ['1.0.0'] }),
    NotifyRegistrationStatus({ pluginRegistered, error }) {
      reason = pluginRegistered ? undefined : `kubelet refused the plugin: ${error}`;
      if (reason) log.error({ endpoint }, reason);
      else log.info({ endpoint }, 'registered with kubelet');
      return {};
    },
  });
  await server.listen(join(directory, `${DRIVER_NAME}-reg.sock`));
  return () => reason;
}
