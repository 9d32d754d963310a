import { readFileSync } from 'node:fs';
import type { IdentityHandlers } from '../generated/csi/v1/Identity.js';
import type { Service } from './server.js';

export const DRIVER_NAME = 'csi.ashlar.storage';

export function identityService(isReady: () => boolean): Service<IdentityHandlers> {
  const manifest = readFileSync(new URL('../../package.json', import.meta.url), 'utf8');
  const { version } = JSON.parse(manifest) as { version: string };
  return {
    GetPluginInfo: () => ({ name: DRIVER_NAME, vendorVersion: version }),
    // These describe the driver as a whole, so the node plugin gives the same answer as the controller.
    GetPluginCapabilities: () => ({
      capabilities: [
        { service: { type: 'CONTROLLER_SERVICE' } },
        { service: { type: 'VOLUME_ACCESSIBILITY_CONSTRAINTS' } },
        { volumeExpansion: { type: 'ONLINE' } },
      ],
    }),
    Probe: () => ({ ready: { value: isReady() } }),
  };
}
