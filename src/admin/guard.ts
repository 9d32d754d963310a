import { AshlarError } from '../base/errors.js';
import { describe, type Peer, type Role } from '../tls/identity.js';
import type { Reason } from '../tls/refusals.js';
import type { Admin } from './api.js';

type Method = keyof Admin;

/** An `admin` may make every call. The storage processes may make none. */
const CALLS: Partial<Record<Role, Method[]>> = {
  operator: [
    'status',
    'capacity',
    'getVolume',
    'listVolumes',
    'getSnapshot',
    'listSnapshots',
    'unpublishVolume',
    'setNode',
    'drainServer',
    'removeServer',
  ],
  'csi-controller': [
    'status',
    'capacity',
    'createVolume',
    'getVolume',
    'listVolumes',
    'resizeVolume',
    'setRedundancy',
    'deleteVolume',
    'publishVolume',
    'unpublishVolume',
    'createSnapshot',
    'getSnapshot',
    'listSnapshots',
    'deleteSnapshot',
  ],
  'csi-node': ['status', 'getVolume', 'markInitialised'],
};

/** `admin`, as far as the caller's certificate allows. Other calls are counted, and fail as `denied`. */
export function restrict(admin: Admin, caller: Peer): Admin {
  if (caller.role === 'admin') return admin;
  const denial = (reason: Reason, why: string): AshlarError => {
    caller.refuse(reason, why);
    return new AshlarError('denied', `${describe(caller)} is refused: ${why}`);
  };
  const ownVolume = async (name: string) => {
    const volume = await admin.getVolume(name);
    if (volume.publications.some(({ node }) => node === caller.name)) return volume;
    throw denial('node', `the volume ${volume.name} is not published to its node`);
  };
  const narrowed: Partial<Admin> =
    caller.role === 'csi-node'
      ? { getVolume: ownVolume, markInitialised: (name) => ownVolume(name).then(() => admin.markInitialised(name)) }
      : {};
  return new Proxy(admin, {
    get(_, method: Method) {
      if (CALLS[caller.role]?.includes(method)) return narrowed[method] ?? admin[method].bind(admin);
      return () => Promise.reject(denial('role', `its role may not call ${method}`));
    },
  });
}
