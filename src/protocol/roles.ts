import type { Role } from '../tls/identity.js';
import { managerIdentity } from './layout/messages.js';

/** The role that a process must prove when it is dialed as `identity`. Nobody dials a gateway. */
export const roleOf = (identity: string): Role =>
  identity === managerIdentity(Number(identity.split('-')[1])) ? 'manager' : 'chunk-server';
